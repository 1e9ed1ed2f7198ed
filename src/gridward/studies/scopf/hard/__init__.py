"""`scopf --hard`: the cheapest dispatch at which no contingency violates any limit.

Under the slack response this is problem (48) of Kardoš, Kourounis and Schenk, which is smooth and
is solved as it stands. The other responses move between active sets, and one may hold no feasible
point, so their violations carry a price steep enough to leave none that can be avoided. The same
price finds the least violation where problem (48) has no solution.
"""

from gridward.studies.scopf.hard.answer import hard_answer

__all__ = ["hard_answer"]
