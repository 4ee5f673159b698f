"""Plan a control campaign: what it averts, and the best one for a budget of effort."""
