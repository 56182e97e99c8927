"""The place and the name under which the pickles of release 3e75cf4 look for `SoftplusScales`."""

from torch_srnl.optim.softplus_scales import SoftplusScales

Knees = SoftplusScales
