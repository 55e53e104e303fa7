"""Finding out whether the objective and the constraints of a criterion allow a closed form."""
