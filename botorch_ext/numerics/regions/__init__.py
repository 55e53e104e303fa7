"""Where a search may go: boxes with discrete columns, and linear constraints on them."""
