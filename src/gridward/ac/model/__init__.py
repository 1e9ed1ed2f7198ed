"""The parts of AC and DC optimisation models, laid out for the KKT system of bus blocks."""
