"""The `opf` study: the cheapest dispatch within hard limits, with its LMPs and shadow prices."""
