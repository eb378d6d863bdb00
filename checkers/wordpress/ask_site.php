<?php
// Loads a site as its Updates screen does, and prints what its own updaters offer.
// It runs under whatever PHP and WordPress the host has, hence the old syntax.

final class UpdateAgentProbe
{
    private static $answered = false;
    private static $unreachable = array();

    public static function prepare()
    {
        define('WP_ADMIN', true);
        define('WP_SANDBOX_SCRAPING', true); // a fatal error must not start recovery mode
        $_GET['force-check'] = $_REQUEST['force-check'] = '1';
        $_SERVER['PHP_SELF'] = $_SERVER['SCRIPT_NAME'] = '/wp-admin/update-core.php';
        $_SERVER += array('REQUEST_METHOD' => 'GET', 'SERVER_PROTOCOL' => 'HTTP/1.1', 'HTTP_USER_AGENT' => '');
        $_SERVER += array('REMOTE_ADDR' => '127.0.0.1', 'HTTPS' => 'on', 'SERVER_PORT' => '443');
        self::visit(getenv('SITE_HOST'), '/');
        register_shutdown_function(array(__CLASS__, 'ended'));

        $no = function () { return false; };
        $hooks = array(
            'enable_wp_debug_mode_checks' => array(__CLASS__, 'configured'),
            'enable_loading_advanced_cache_dropin' => $no,
            'enable_loading_object_cache_dropin' => $no,
            'enable_maintenance_mode' => $no,
            'pre_wp_mail' => $no,
            'query' => array(__CLASS__, 'dropWrites'),
            'muplugins_loaded' => array(__CLASS__, 'booted'),
            'pre_http_request' => array(__CLASS__, 'standInForTheDirectory'),
            'wp_redirect' => function () { throw new RuntimeException('it redirects; is it set up?'); },
            'wp_die_handler' => function () { return array(__CLASS__, 'died'); },
        );
        foreach ($hooks as $name => $callback) {
            $GLOBALS['wp_filter'][$name][PHP_INT_MAX][] = array('function' => $callback, 'accepted_args' => 3);
        }
    }

    private static function visit($host, $path)
    {
        $_SERVER['HTTP_HOST'] = $_SERVER['SERVER_NAME'] = $host;
        $_SERVER['REQUEST_URI'] = $path . 'wp-admin/update-core.php';
    }

    // The first hook after wp-config.php. In a network, only the main site runs updaters.
    public static function configured()
    {
        if (defined('DOMAIN_CURRENT_SITE')) {
            self::visit(DOMAIN_CURRENT_SITE, defined('PATH_CURRENT_SITE') ? PATH_CURRENT_SITE : '/');
        }
        return false;
    }

    // One row reads as success, so WordPress keeps the new value in memory for this run.
    public static function dropWrites($sql)
    {
        $reads = '~^(?:[\s(]|/\*.*?\*/)*+(?:SELECT|SHOW|DESCRIBE|DESC|EXPLAIN|SET|WITH)\b~is';
        return preg_match($reads, $sql) ? $sql : 'SELECT 1';
    }

    public static function booted()
    {
        if (wp_using_ext_object_cache()) {
            self::died('its object cache would be written to; WordPress 5.8 can leave it out');
        }
        remove_action('init', 'wp_cron');
    }

    // The agent asks the directory itself. The site's own request would carry its address.
    public static function standInForTheDirectory($reply, $arguments, $url)
    {
        if ($reply !== false || parse_url($url, PHP_URL_HOST) !== 'api.wordpress.org') {
            return $reply;
        }
        $empty = array_fill_keys(array('offers', 'plugins', 'themes', 'no_update', 'translations'), array());
        $reply = array('body' => json_encode($empty), 'response' => array('code' => 200, 'message' => 'OK'));
        return apply_filters('http_response', $reply + array('headers' => array()), $arguments, $url);
    }

    public static function ask()
    {
        require_once ABSPATH . 'wp-admin/includes/admin.php';
        self::becomeAdministrator();
        add_action('http_api_debug', array(__CLASS__, 'noteFailure'), 10, 5);
        add_filter('pre_set_site_transient_update_plugins', array(__CLASS__, 'listChecked'), -PHP_INT_MAX);
        self::fire('admin_init');
        self::fire('load-update-core.php');
        // Any statistics make these two pass over their cache.
        wp_update_plugins(array('forced' => true));
        wp_update_themes(array('forced' => true));
        $answer = array('plugins' => self::offers('update_plugins'), 'themes' => self::offers('update_themes'));
        self::answer($answer + array('unreachable' => array_keys(self::$unreachable)));
    }

    private static function becomeAdministrator()
    {
        $logins = is_multisite()
            ? get_super_admins()
            : wp_list_pluck(get_users(array('role' => 'administrator', 'number' => 1)), 'user_login');
        if ($user = get_user_by('login', reset($logins))) {
            wp_set_current_user($user->ID);
        }
    }

    // A plugin that redirects to its welcome screen must not keep the others from loading.
    private static function fire($hook)
    {
        $priorities = isset($GLOBALS['wp_filter'][$hook]) ? $GLOBALS['wp_filter'][$hook]->callbacks : array();
        foreach ($priorities as $priority => $callbacks) {
            foreach ($callbacks as $id => $callback) {
                $GLOBALS['wp_filter'][$hook]->callbacks[$priority][$id]['function'] = function () use ($callback) {
                    try {
                        call_user_func_array($callback['function'], func_get_args());
                    } catch (RuntimeException $redirect) {
                    }
                };
            }
        }
        do_action($hook);
    }

    // Many updaters wait for this list, which older cores fill in only on a second visit.
    public static function listChecked($updates)
    {
        if (is_object($updates)) {
            $updates->checked = wp_list_pluck(get_plugins(), 'Version');
        }
        return $updates;
    }

    public static function noteFailure($reply, $context, $transport, $arguments, $url)
    {
        $status = is_wp_error($reply) ? 500 : (int) wp_remote_retrieve_response_code($reply);
        if (!empty($arguments['blocking']) && ($status >= 500 || $status === 429)) {
            self::$unreachable[(string) parse_url($url, PHP_URL_HOST)] = true;
        }
    }

    // Only these fields: a download address often holds a licence key.
    private static function offers($transient)
    {
        $updates = (array) get_site_transient($transient) + array('response' => array(), 'no_update' => array());
        $fields = array_flip(array('new_version', 'requires', 'requires_php'));
        $lists = array(array(), array());
        foreach (array('response', 'no_update') as $index => $list) {
            foreach ((array) $updates[$list] as $key => $offer) {
                $offer = array_intersect_key((array) $offer, $fields);
                if (!empty($offer['new_version'])) {
                    $lists[$index][$key] = $offer;
                }
            }
        }
        return $lists;
    }

    public static function died($message)
    {
        $text = is_object($message) ? $message->get_error_message() : (string) $message;
        // What follows the heading of a database error names the account.
        $text = preg_match('~<h1>(.*?)</h1>~s', $text, $heading) ? $heading[1] : $text;
        self::answer(array('error' => trim(html_entity_decode(strip_tags($text)))));
        exit(1);
    }

    public static function ended()
    {
        $error = error_get_last();
        $fatal = $error && $error['type'] & (E_ERROR | E_PARSE | E_COMPILE_ERROR | E_USER_ERROR);
        // The first line only: a stack trace shows arguments.
        self::answer(array('error' => $fatal ? strtok($error['message'], "\n") : 'its code called exit'));
    }

    private static function answer($answer)
    {
        if (!self::$answered) {
            self::$answered = true;
            $json = json_encode($answer, JSON_PARTIAL_OUTPUT_ON_ERROR);
            file_put_contents('php://stdout', "\nupdate-agent-answer:$json\n");
        }
    }
}

UpdateAgentProbe::prepare();
chdir(getenv('SITE_CORE'));
require getenv('SITE_CORE') . '/wp-load.php';
UpdateAgentProbe::ask();
