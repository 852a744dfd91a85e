"""What the commands do. Only here do specs, readers, models, artifacts and reports meet."""
