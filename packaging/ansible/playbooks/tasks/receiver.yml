---
- name: Find the package manager
  ansible.builtin.setup:
    gather_subset: ["!all", "!min", pkg_mgr]

- name: Refuse another system
  ansible.builtin.fail:
    msg: >-
      This playbook sets up a receiver only on Debian and Ubuntu. Set it up by hand as docs/how-to/deploy.md says,
      and leave this host out with --limit '!{{ inventory_hostname }}'. Its tokens will still be made there.
  when: ansible_facts.pkg_mgr != 'apt'

- name: Install what it needs from the distribution
  update_agent.fleet.debian_packages:
    names: "{{ ['python3-venv'] + ([] if fleet.tls == 'proxy' else ['caddy']) }}"

- name: Copy its wheel and the versions of its libraries
  ansible.builtin.copy:
    src: "{{ item }}"
    dest: /opt/update-receiver/dist/
    mode: "0644"
    directory_mode: "0755"
  diff: false
  loop:
    - "{{ fleet.wheel }}"
    - "{{ fleet.constraints }}"

- name: Install it
  update_agent.fleet.receiver_program:
    wheel: /opt/update-receiver/dist/{{ fleet.wheel | basename }}
    constraints: /opt/update-receiver/dist/constraints.txt
    extra: "{{ fleet.extra }}"
  notify: Restart the receiver

# After the upgrade, whose backup needs the settings that the old release ran with.
- name: Write its settings
  ansible.builtin.blockinfile:
    path: /etc/update-receiver.env
    block: "{{ lookup('ansible.builtin.template', 'templates/receiver.env.j2') }}"
    marker: "# {mark} of what update_agent.fleet.install writes"
    create: true
    owner: root
    mode: "0600"
  no_log: true
  diff: false
  notify: Restart the receiver

- name: Restart it if it has changed
  ansible.builtin.meta: flush_handlers

- name: Start it and its daily backup
  ansible.builtin.systemd:
    name: "{{ item }}"
    state: started
    enabled: true
  loop:
    - update-receiver.service
    - update-receiver-backup.timer
  ignore_errors: "{{ ansible_check_mode }}"

- name: Wait until it answers
  ansible.builtin.uri:
    url: http://127.0.0.1:{{ fleet.port }}/healthz
    use_proxy: false
  register: fleet_health
  until: fleet_health.status == 200
  retries: 30
  delay: 3
  failed_when: false
  when: not ansible_check_mode

- name: Stop if it does not
  ansible.builtin.fail:
    msg: The receiver does not answer. `journalctl -u update-receiver` on this host says why.
  when: fleet_health.status | default(200) != 200
