"""The parts of a covariance. Each is one factor of a kernel, written in TensorFlow alone.

The default model is Space * Time * Responses, to which the data may add a second scale and a site
effect.
"""
