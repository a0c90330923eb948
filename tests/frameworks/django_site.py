import os
import uuid

from django.conf import settings
from django.core.cache import cache
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse, JsonResponse
from django.urls import path
from django.views.decorators.cache import cache_page

settings.configure(
    SECRET_KEY="for tests",
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    MIDDLEWARE=[f"{__name__}.name_worker", "django.contrib.sessions.middleware.SessionMiddleware"],
    SESSION_ENGINE="django.contrib.sessions.backends.cache",
    CACHES={
        "default": {
            "BACKEND": "hotset.django.HotsetCache",
            "LOCATION": "site",
            "OPTIONS": {"MAX_BYTES": os.environ.get("SITE_CACHE_SIZE")},
        }
    },
)


def name_worker(get_response):
    def middleware(request):
        response = get_response(request)
        response["X-Worker"] = os.getpid()
        return response

    return middleware


@cache_page(60)
def page(request):
    return HttpResponse(uuid.uuid4().hex)


def visits(request):
    request.session["visits"] = request.session.get("visits", 0) + 1
    return HttpResponse(request.session["visits"])


async def count(request):
    return HttpResponse(await cache.aincr("count"))


async def call(request, method):
    arguments = {name: None if text == "None" else int(text) for name, text in request.GET.items()}
    return JsonResponse(await getattr(cache, "a" + method)("k", **arguments), safe=False)


urlpatterns = [path(view.__name__, view) for view in (page, visits, count)] + [
    path("call/<method>", call)
]
application = get_wsgi_application()
cache.add("count", 0)  # under --preload, this opens the store before the fork
