"""Dependence between sites, once every site has the same margin."""
