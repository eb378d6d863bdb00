# The files are ready, and may be for another processor: nothing is to strip, compile or rewrite them.
%global __os_install_post %{nil}
%global debug_package %{nil}
%global _build_id_links none
# What the oldest rpm that we name can read and verify, whichever one builds.
%global _rpmformat 4
%global _binary_filedigest_algorithm 8

Name: update-agent
Version: @VERSION@
Release: 1
Summary: Finds what needs updating on a server, and what is urgent
License: MIT
AutoReqProv: no
# By path, since each distribution has its own name for the package.
Requires: (@PYTHONS@)
Requires: ca-certificates, coreutils, findutils, grep

%description
Checks system packages, npm projects, Docker images and WordPress sites,
and reports to a receiver. It never installs anything.

The Python libraries that it needs are included, for Python @OLDEST@ to @NEWEST@.

%install
mkdir -p "%{buildroot}"
cp -a "%{staged}/usr" "%{buildroot}/"

%files
%defattr(-,root,root,-)
/usr/bin/update-agent
/usr/lib/update-agent
/usr/libexec/update-agent
/usr/lib/systemd/system/*
%doc /usr/share/doc/update-agent

# Not sooner: in an upgrade, the old package's preun follows the new one's post.
%posttrans
/usr/libexec/update-agent/hook installed

%preun
if [ "$1" = 0 ]; then
    /usr/libexec/update-agent/hook removing
fi
/usr/libexec/update-agent/hook clean

%postun
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
fi

# This matches only the names of folders, so it watches Python's library and not its program.
%transfiletriggerin -- /usr/lib64/python3 /usr/lib/python3
/usr/libexec/update-agent/hook compile
