"""The Newton system: assemble it from the model, factorise it, and solve with the factor."""
