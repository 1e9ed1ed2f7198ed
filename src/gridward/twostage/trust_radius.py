"""The trust region of dual decomposition: how far its multipliers may move in one step."""

# Radii are in units of the multipliers' scale.
_FIRST = 0.1
_CONCLUSIVE = 1.0  # from this radius on, a master that predicts no gain shows convergence
_LARGEST = 1e6


class TrustRadius:
    """The radius Δ. Trial points overlap in time, so each update is given the radius at which its
    trial point was `made`.
    """

    def __init__(self) -> None:
        self.value = _FIRST
        self._losses = 0  # null steps below the centre since the radius last changed

    @property
    def is_unbounded(self) -> bool:
        """Whether the region has grown so large that the dual has no maximum."""
        return self.value > _LARGEST

    def widen(self) -> bool:
        """Enlarge a region that is too small to show convergence. False if it is large enough."""
        if is_small := self.value < _CONCLUSIVE:
            self.value *= 4
        return is_small

    def after_serious_step(self, made: float, *, was_held_back: bool) -> None:
        """Double the radius if the step was good and ended at the region's edge."""
        self._losses = 0
        if was_held_back:
            self.value = max(self.value, 2 * made)

    def after_null_step(self, made: float, loss: float) -> None:
        """Shrink after one large loss or three small ones, as Linderoth and Wright do.

        `loss` is the fall of the dual function, as a share of the gain that the model predicted.
        """
        self._losses += loss > 0
        if loss > 3 or (loss > 1 and self._losses >= 3):
            self.value, self._losses = min(self.value, made / min(loss, 4)), 0
