"""A recommender that blends a low-rank part, neighbours and popularity, and tunes itself."""
