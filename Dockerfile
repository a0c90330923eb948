# Untested: this file has not been built.
FROM python:3.13 AS build
COPY . /source
RUN pip wheel --wheel-dir /wheels /source

FROM python:3.13-slim
RUN --mount=from=build,source=/wheels,target=/wheels \
    pip install --no-index --no-cache-dir /wheels/*.whl
USER nobody
# So it also needs HOTSET_PASSWORD, or --no-auth.
ENV HOTSET_HOST=0.0.0.0
EXPOSE 6379 8080 9090
ENTRYPOINT ["hotset"]
CMD ["serve"]
