---
- name: Read the settings
  hosts: all
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Choose the hosts and read their settings
      ansible.builtin.import_tasks: tasks/choose.yml
      vars:
        fleet_playbook: patch

# Only the last task fails, so that every host of a batch gets as far as its report.
# The order is the inventory's; that of the group is whichever answered first.
- name: Patch
  hosts: "{{ groups.all | select('in', groups.fleet_to_patch | default([])) | list or '!all' }}"
  serial: "{{ hostvars[groups.fleet_to_patch[0]].fleet.batches if groups.fleet_to_patch is defined else 1 }}"
  max_fail_percentage: 0
  gather_facts: false
  become: true
  ignore_unreachable: true
  tasks:
    - name: Install the fixes, and restart what is safe to restart
      update_agent.fleet.patch_host:
        packages: "{{ fleet.packages }}"
        restart: "{{ fleet.restart }}"
        allow_incomplete: "{{ fleet.allow_incomplete }}"
      register: fleet_patch
      ignore_errors: true

    - name: Reboot, if that is allowed and due
      ansible.builtin.reboot:
      register: fleet_reboot
      ignore_errors: true
      when:
        - fleet.reboot
        - fleet_patch is succeeded
        - fleet_patch.needs_reboot | default(false)

    # Ansible's own login still runs the old libraries, so the report would call their flaws open.
    - name: Log out
      ansible.builtin.meta: reset_connection

    - name: Wait until systemd has ended that login's user manager
      ansible.builtin.wait_for_connection:
        delay: 12
        timeout: 60
      register: fleet_login
      ignore_errors: true
      when:
        - fleet_patch.runs_old_code | default(false)
        - not ansible_check_mode

    - name: Look again, and report unless this is a check
      update_agent.fleet.fresh_report:
        packages: "{{ fleet.packages }}"
        hostname: "{{ inventory_hostname }}"
        failed_before: "{{ fleet_patch.failed_before }}"
      register: fleet_report
      ignore_errors: true
      when: fleet_patch.failed_before is defined

    - name: Say what was done, and what is left to you
      ansible.builtin.debug:
        msg:
          done: "{{ fleet_patch.done | default([]) + (['Rebooted'] if fleet_reboot is changed else []) }}"
          left to you: "{{ fleet_report.left | default([]) }}"
      when: fleet_patch.failed_before is defined and not ansible_check_mode

    - name: Say what would be done
      ansible.builtin.debug:
        msg:
          would do: "{{ fleet_patch.done | default([]) + (['Would reboot'] if fleet_reboot is changed else []) }}"
          left to you: "{{ fleet_report.left | default([]) }}"
      when: fleet_patch.failed_before is defined and ansible_check_mode

    - name: Check the outcome
      ansible.builtin.fail:
        msg: >-
          {{ [fleet_patch, fleet_reboot, fleet_report] | map(attribute='msg', default='') | select | join(' ') }}
          No later batch is started.
      when: >-
        [fleet_patch, fleet_reboot, fleet_report] | select('failed') | list | length > 0
        or [fleet_patch, fleet_reboot, fleet_report] | select('unreachable') | list | length > 0

- name: Sum up
  hosts: "{{ (groups.fleet_to_patch | default(['!all']))[0] }}"
  gather_facts: false
  tasks:
    - name: Name the hosts on which something is left to you
      ansible.builtin.debug:
        msg: "Something is left to you on {{ fleet_unfinished | join(', ') }}. See above."
      vars:
        fleet_unfinished: >-
          {{ groups.fleet_to_patch | map('extract', hostvars) | selectattr('fleet_report.left', 'defined')
          | selectattr('fleet_report.left') | map(attribute='inventory_hostname') | list }}
      when: fleet_unfinished | length > 0
