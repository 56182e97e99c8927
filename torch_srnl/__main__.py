"""``python -m torch_srnl``"""

from torch_srnl.cli import run

run()
