import os

from flask import Flask
from flask_limiter import Limiter

import hotset.limits  # noqa: F401

app = Flask(__name__)
limiter = Limiter(
    lambda: "everyone",
    app=app,
    storage_uri="hotset://site",
    strategy=os.environ["STRATEGY"],
    headers_enabled=True,
)


@app.after_request
def name_worker(response):
    response.headers["X-Worker"] = os.getpid()
    return response


@app.get("/worker")
def worker():
    return ""


@app.get("/limited")
@limiter.limit("60 per 1000 years")
def limited():
    return ""
