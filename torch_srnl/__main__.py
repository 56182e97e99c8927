"""``python -m torch_srnl``"""

from torch_srnl.cli import main

raise SystemExit(main())
