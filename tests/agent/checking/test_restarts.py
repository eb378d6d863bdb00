"""What the restart checker's findings take from the package checker's inventory."""

from agent.checking.restarts import relate_running_to_installed
from protocol import CheckerResult
from tests.lab.flaws import apt, inventory
from tests.lab.fleet import checker, update


def related(installed, restart):
    entries = [CheckerResult.model_validate(one) for one in (apt(installed=installed), restart)]
    relate_running_to_installed(entries)
    return entries[1]


def test_an_old_version_of_a_vendors_build_is_the_vendors_too():
    running = inventory(
        "deb", ("nginx", "1", "", "", "running"), ("libc6", "1", "", "", "running"), sources=["a"]
    )
    restart = checker(update("a"), name="restart", inventory=[running])
    entry = related([("nginx", "2", "", "", "foreign"), ("libc6", "2")], restart)
    assert entry.inventory[0].packages == "libc6\t1\t\t\trunning\nnginx\t1\t\t\tforeign,running"


def test_a_reboot_is_a_step_of_the_kernels_source_unless_the_kernel_is_foreign():
    def step(mark):
        kernels = [
            ("linux-image-9", "6.1.9-1", "linux", "", mark),
            ("linux-image-18", "6.1.18-1", "linux", "", "kernel"),
        ]
        restart = checker(update("kernel", source="linux-image-18"), name="restart")
        [one] = related(kernels, restart).updates
        return one.ecosystem, one.source_package, one.current_source_version, one.new_source_version

    assert step("kernel,running") == ("deb", "linux", "6.1.9-1", "6.1.18-1")
    assert step("foreign,kernel,running") == (None,) * 4


def test_a_reboot_leads_to_the_newest_of_the_rpm_kernels_that_share_a_name():
    old, newer, newest = (f"5.14.0-{release}.el9" for release in ("70.13.1", "427.9.1", "427.13.1"))
    kernels = [("kernel-core", version, "kernel", "", "kernel") for version in (newest, newer, old)]
    running = ("kernel-core", old, "kernel", "", "kernel,running")
    dnf = checker(name="dnf", inventory=[inventory("rpm", *kernels, running)])
    restart = checker(update("kernel", source="kernel-core"), name="restart")
    entries = [CheckerResult.model_validate(one) for one in (dnf, restart)]
    relate_running_to_installed(entries)
    [one] = entries[1].updates
    assert (one.current_source_version, one.new_source_version) == (old, newest)
