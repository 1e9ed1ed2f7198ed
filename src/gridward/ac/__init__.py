"""AC physics: flows, derivatives, power flow and the response to an outage."""
