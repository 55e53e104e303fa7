"""The cached tier: any exact GP, through its own kernel and mean, factorised once."""
