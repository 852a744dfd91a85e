# A first data set, and a fit to it:
#
#   deepspat simulate example.yaml --out example.csv
#   deepspat fit example.yaml
#   deepspat summarize runs/example
data:
  path: example.csv
  coords: [x, y]
  response: z
validation:
  fraction: 0.25     # rows held out for the scores
warp:
  space:             # `simulate` draws these layers' weights, and `fit` estimates them
    - {type: awu, dim: 1, r: 10, grad: 15}
    - {type: awu, dim: 2, r: 10, grad: 15}
    - {type: rbf}
simulate:            # only `simulate` reads this
  sites: 1000
  spread: 0.8
  parameters: {range: 0.08, smoothness: 1.5, nugget: 0.01}
