"""Every compiled loop. They take arrays, and know nothing of the models that call them."""
