"""``python -m fe_rdsplit`` is ``fe-rdsplit``."""

from .cli import main

raise SystemExit(main())
