"""The two ways in which a real registry asks for a login: Basic, and tokens."""

import base64
import json
import subprocess
import time
from datetime import datetime, timedelta, timezone
from urllib.parse import parse_qs, urlsplit

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature

from tests.lab.web import Reply, WebServer

USER, PASSWORD = "deploy", "s3cret:pass"
BASIC = "Basic " + base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()
IDENTITY_TOKEN = "refresh-me"
_HTPASSWD = f"{USER}:$2y$04$d0WyjXriQ3S74RQTHb1PsumWQnbifGliWAqT5dOVF4fWvYNBbQ/BO\n"


def stored(user=USER, password=PASSWORD):
    """An entry of `auths`."""
    return {"auth": base64.b64encode(f"{user}:{password}".encode()).decode()}


def wants_login(request, forward):
    """For a front's `bend`."""
    refusal = Reply(401, headers={"WWW-Authenticate": 'Basic realm="lab"'})
    return forward(request) if request.headers["Authorization"] == BASIC else refusal


def follow(error):
    """Runs the login command that ends an error, and types USER and PASSWORD."""
    command = f"{error.rpartition(': ')[2]} --username {USER} --password-stdin"
    done = subprocess.run(["sh", "-c", command], input=PASSWORD, text=True, capture_output=True)
    assert done.returncode == 0, (command, done.stderr)


def basic_auth(folder):
    """A registry's `auth` section that wants USER and PASSWORD."""
    (folder / "htpasswd").write_text(_HTPASSWD)
    return {"htpasswd": {"realm": "lab", "path": str(folder / "htpasswd")}}


class TokenService(WebServer):
    """Signs the tokens of a real registry. Repositories under `private/` need the login."""

    def __init__(self, folder, **options):
        super().__init__(self._issue, **options)
        self.refusal = 401
        self.lifetimes = iter(())
        """In seconds, of the next tokens."""
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._certificate = _self_signed(self._key)
        self._bundle = folder / f"tokens-{self.server_port}.pem"
        self._bundle.write_bytes(self._certificate.public_bytes(serialization.Encoding.PEM))

    def auth(self, realm=None):
        """The registry's `auth` section."""
        realm = realm or f"{self.url}/token"
        return {
            "token": {"realm": realm, "service": "lab", "issuer": "lab", "rootcertbundle": str(self._bundle)}
        }

    def token_for(self, repository):
        access = [{"type": "repository", "name": repository, "actions": ["pull"]}]
        return self._signed({"iss": "lab", "aud": "lab", "exp": int(time.time()) + 3600, "access": access})

    def _issue(self, request):
        fields = parse_qs(request.body.decode() or urlsplit(request.path).query)
        login = request.headers["Authorization"] or fields.get("refresh_token", [None])[0]
        if login not in (None, BASIC, IDENTITY_TOKEN):
            return Reply(self.refusal, {"details": "incorrect username or password"})
        names = [scope.split(":")[1] for scope in fields.get("scope", [])]
        access = [
            {"type": "repository", "name": name, "actions": ["pull"]}
            for name in names
            if login or not name.startswith("private/")
        ]
        expiry = int(time.time()) + next(self.lifetimes, 300)
        claims = {"iss": "lab", "aud": fields["service"][0], "exp": expiry, "access": access}
        return Reply(body={"access_token" if request.method == "POST" else "token": self._signed(claims)})

    def _signed(self, claims):
        chain = [base64.b64encode(self._certificate.public_bytes(serialization.Encoding.DER)).decode()]
        text = ".".join(
            _url64(json.dumps(part).encode()) for part in ({"alg": "ES256", "x5c": chain}, claims)
        )
        numbers = decode_dss_signature(self._key.sign(text.encode(), ec.ECDSA(hashes.SHA256())))
        return f"{text}.{_url64(b''.join(number.to_bytes(32, 'big') for number in numbers))}"


def _url64(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def _self_signed(key):
    name = x509.Name.from_rfc4514_string("CN=lab tokens")
    now, day = datetime.now(timezone.utc).replace(tzinfo=None), timedelta(days=1)
    return (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
