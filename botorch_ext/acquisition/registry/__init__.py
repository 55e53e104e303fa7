"""Registration of the criteria with BoTorch and Ax."""
