import os
import uuid

from flask import Flask
from flask_caching import Cache

app = Flask(__name__)
cache = Cache(app, config={"CACHE_TYPE": "hotset.flask.HotsetCache"})


@app.after_request
def name_worker(response):
    response.headers["X-Worker"] = os.getpid()
    return response


@app.get("/page")
@cache.cached(timeout=0)
def page():
    return uuid.uuid4().hex


@app.get("/memoized/<name>")
@cache.memoize(60)
def memoized(name):
    return uuid.uuid4().hex


@app.get("/forget")
def forget():
    cache.delete_memoized(memoized)
    return ""


@app.get("/count")
def count():
    return str(cache.cache.inc("count"))
