"""The asv suite. asv imports this folder by itself, so it imports nothing from the one above."""

import os

# The folder that asv.conf.json fills at each install. Kernels are stored under a hash of their
# source, so commits can share it, and only the kernels that changed are compiled again.
if "ASV_ENV_DIR" in os.environ:
    os.environ["NUMBA_CACHE_DIR"] = os.path.join(os.environ["ASV_ENV_DIR"], "kernels")
