"""What a model is: compartments, parameters, flows and forcing."""
