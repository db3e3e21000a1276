"""What a panorama adds to a card: placing its positions, evening them out, and blending them."""
