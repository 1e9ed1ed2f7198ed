"""What a result says to people. The terminal, the page and a notebook each lay that out."""
