//! Reading and changing directives at run time.

use slotwise_config::{Config, DIRECTIVES, Directive, Mutability, SetRights, Setting, Update, load_text};

use crate::value;

fn set(config: &Config, pairs: &[(&str, &str)]) -> Result<Update, String> {
    let pairs = pairs.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes()));
    config.updated(pairs, SetRights::default()).map_err(|error| error.to_string())
}

#[test]
fn every_name_is_in_the_table_once() {
    for directive in DIRECTIVES {
        assert!(directive.names().all(|name| std::ptr::eq(Directive::find(name).unwrap(), directive)), "{directive:?}");
    }
}

#[test]
fn every_live_directive_takes_back_what_it_prints() {
    let config = Config::default();
    for directive in DIRECTIVES.iter().filter(|directive| directive.mutability == Mutability::Live) {
        assert_eq!(set(&config, &[(directive.name, &value(&config, directive.name))]).unwrap().config, config);
    }
}

#[test]
fn set_says_which_directives_changed() {
    let update = set(&Config::default(), &[("hz", "10"), ("SLAVE-priority", "1"), ("maxmemory", "1k")]).unwrap();
    assert_eq!(format!("{:?}", update.changed), "[replica-priority, maxmemory]");
    assert_eq!(update.config.maxmemory, 1000);
}

#[test]
fn set_refuses_in_the_words_of_redis() {
    let failed = |name, reason| format!("ERR CONFIG SET failed (possibly related to argument '{name}') - {reason}");
    for (pair, error) in [
        (("nope", "1"), "ERR Unknown option or number of arguments for CONFIG SET - 'nope'".to_owned()),
        (("HZ", "2"), failed("HZ", "duplicate parameter")),
        (("databases", "2"), failed("databases", "can't set immutable config")),
        (("dir", "/"), failed("dir", "can't set protected config")),
        (("Save", "1"), failed("save", "Invalid save parameters")),
        (
            ("maxmemory-clients", "101%"),
            failed("maxmemory-clients", "percentage argument must be less or equal to 100"),
        ),
    ] {
        assert_eq!(set(&Config::default(), &[("hz", "1"), pair]).unwrap_err(), error);
    }
}

#[test]
fn values_are_printed_in_their_canonical_form() {
    for (name, given, printed) in [
        ("notify-keyspace-events", "KEg$lshzxetd", "AKE"),
        ("notify-keyspace-events", "Kn$m", "$nKm"),
        ("shutdown-on-sigint", "force now nosave", "nosave now force"),
        ("client-output-buffer-limit", "replica 1k 2 3 pubsub 0 0 0", "normal 0 0 0 slave 1000 2 3 pubsub 0 0 0"),
        ("latency-tracking-info-percentiles", "50.0 99.90", "50 99.9"),
        ("hz", "0", "1"),
        ("cluster-secret-accept", "'' old 'a b'", r#""" old "a b""#),
    ] {
        assert_eq!(value(&set(&Config::default(), &[(name, given)]).unwrap().config, name), printed);
    }
}

#[test]
fn get_answers_each_name_once_and_hidden_ones_only_by_name() {
    let names = |patterns: &[&str]| -> Vec<_> {
        Config::default().matching(patterns).unwrap().into_iter().map(|(name, _)| name).collect()
    };
    assert_eq!(names(&["*OF", "replicaof", "appendfilename", "nope"]), ["replicaof", "slaveof", "appendfilename"]);
    assert_eq!(names(&["key-load-*"]), [""; 0]);
    assert_eq!(names(&["key-load-delay"]), ["key-load-delay"]);
}

#[test]
fn a_rendered_setting_stays_one_value() {
    for text in ["plain", "a\nport 1", "\"quoted\" 'too' \\", "#é\0\r"] {
        let setting = Setting::new("requirepass", text).unwrap();
        let loaded = load_text("rendered", setting.file_text()).unwrap();
        assert_eq!(loaded.config.requirepass.as_deref(), Some(text.as_bytes()));
        assert_eq!(loaded.given, [setting.directive()]);
    }
}

#[test]
fn settings_take_yaml_booleans_and_refuse_what_is_no_directive() {
    assert_eq!(Setting::new("appendfsync", "false").unwrap().file_text(), "appendfsync no\n");
    assert_eq!(Setting::new("slave-read-only", "true").unwrap().file_text(), "replica-read-only yes\n");
    assert_eq!(Setting::new("masterauth", "true").unwrap().value(), b"true");
    assert!(Setting::new("include", "/etc/passwd").is_err());
    assert_eq!(Setting::new("hz", "x").unwrap_err().to_string(), "hz: argument couldn't be parsed into an integer");
}
