"""Sound Wasserstein safety bounds, certificates and shields for Gymnasium environments."""
