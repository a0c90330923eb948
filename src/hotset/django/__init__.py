"""A Django cache backend: `"BACKEND": "hotset.django.HotsetCache"`, with a store or a URL.

With "hotset.django" in INSTALLED_APPS, `manage.py check` also warns of doubtful settings.

- `backend`: Django's own cache interface
- `checks`: the system checks
- `configuration`: reads and validates one entry of CACHES
- `extras`: `HotsetCache`, which adds the calls that django-redis has
"""

from hotset.django import checks as checks  # which registers them
from hotset.django.extras import HotsetCache

__all__ = ["HotsetCache"]
