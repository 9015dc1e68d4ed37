"""Where results that can be made again are kept."""

import os
from pathlib import Path

import platformdirs


def cache_root() -> Path:
    """ALMFORGE_CACHE, or else the user's cache folder. It may not exist yet; each user of it takes a subfolder."""
    return Path(os.environ.get("ALMFORGE_CACHE") or platformdirs.user_cache_dir("almforge")).expanduser().absolute()
