"""Using a trained model: predictions, recommendations, explanations and the report."""
