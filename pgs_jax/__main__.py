import sys

from pgs_jax.cli.main import main

sys.exit(main())
