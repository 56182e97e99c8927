"""Random posteriors with exact references, and a judge of draws from them.

sampler, params, closure = problem(7).sampler()
"""

from generator.judge import Judgement, judge
from generator.problems import SAMPLERS, Problem, problem

__all__ = ["SAMPLERS", "Judgement", "Problem", "judge", "problem"]
