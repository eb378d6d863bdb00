"""The dashboard: pages rendered on the server, for a browser that has signed in."""
