"""Daily counts of many outcomes at many sites: a model for each site, then pooling."""
