"""Logistic regression in the unit ball on synthetic data with three features."""

import torch
from common import begin, uniform_in_ball
from logistic import experiment, logistic_parser

if __name__ == "__main__":
    options = logistic_parser("synthetic", __doc__).parse_args()
    begin(options)
    truth, features = uniform_in_ball(1, 3)[0], 2**0.5 * torch.randn(2000, 3)
    labels = torch.bernoulli((features @ truth).sigmoid())
    experiment(options, features, labels, steps=1000, batch=50, skew=2.0, standardise=False)
