"""AC states as parts of an optimisation model, laid out for the bus-block KKT system."""
