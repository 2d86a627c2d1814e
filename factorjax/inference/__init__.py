"""The verbs: optimise, quantify uncertainty, batch, sample; and their results."""
