---
- name: Copy the certificate and its key
  ansible.builtin.copy:
    src: "{{ fleet[item] }}"
    dest: /etc/caddy/update-receiver-{{ item }}.pem
    owner: root
    group: caddy
    mode: "0640"
  diff: false
  loop:
    - cert
    - key
  when: fleet.tls == 'files'
  notify: Restart Caddy

- name: Write Caddy's site
  ansible.builtin.template:
    src: templates/update-receiver.caddy.j2
    dest: /etc/caddy/update-receiver.caddy
    mode: "0644"
    validate: caddy adapt --adapter caddyfile --config %s
  notify: Restart Caddy

- name: Add it to the Caddyfile
  ansible.builtin.lineinfile:
    path: /etc/caddy/Caddyfile
    line: import /etc/caddy/update-receiver.caddy
    create: true
    mode: "0644"
    validate: caddy adapt --adapter caddyfile --config %s
  notify: Restart Caddy

- name: Restart Caddy if it has changed
  ansible.builtin.meta: flush_handlers

- name: Start Caddy
  ansible.builtin.systemd:
    name: caddy.service
    state: started
    enabled: true
  ignore_errors: "{{ ansible_check_mode }}"
