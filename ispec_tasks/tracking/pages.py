"""MLflow's pages, for whoever has the password. Every account on the machine can reach loopback."""

import base64
import hmac
import os

from starlette.datastructures import Headers
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Receive, Scope, Send


def create_app() -> ASGIApp:
    """For uvicorn. `mlflow server` has logins only with a database of users, and a further package."""
    from mlflow.server import constants

    os.environ[constants.BACKEND_STORE_URI_ENV_VAR] = os.environ["ISPEC_PAGES_STORE"]
    os.environ[constants.REGISTRY_STORE_URI_ENV_VAR] = os.environ["ISPEC_PAGES_REGISTRY"]
    os.environ[constants.ARTIFACT_ROOT_ENV_VAR] = os.environ["ISPEC_PAGES_ARTIFACTS"]
    from mlflow.server.fastapi_app import app

    return _guarded(app, os.environ["ISPEC_PAGES_PASSWORD"].encode())


def _guarded(app: ASGIApp, password: bytes) -> ASGIApp:
    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        answer = app
        if scope["type"] != "lifespan" and scope["path"] != "/health":
            answer = _refusal(Headers(scope=scope), password) or app
        await answer(scope, receive, send)

    return guard


def _refusal(headers: Headers, password: bytes) -> ASGIApp | None:
    # A browser that has logged in adds the password to the requests of other sites' pages too.
    if "origin" in headers and headers["origin"] != f"http://{headers.get('host')}":
        return PlainTextResponse("Requests from other pages are refused.", 403)
    if not hmac.compare_digest(_password_in(headers.get("authorization", "")), password):
        challenge = {"WWW-Authenticate": 'Basic realm="ispec"'}
        return PlainTextResponse("Log in with any name, and the password that 'ispec ui' gave.", 401, challenge)
    return None


def _password_in(authorization: str) -> bytes:
    try:
        return base64.b64decode(authorization.removeprefix("Basic ")).partition(b":")[2]
    except ValueError:
        return b""
