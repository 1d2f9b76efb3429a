"""What a model does without a controller: its steady states, stability and step responses."""
