//! Reading config files.

use crate::{file, start, value};

#[test]
fn files_mean_the_same_however_they_were_saved() {
    let clean = file("maxmemory 1073741824\nreplica-priority 7\nappendonly yes\n").unwrap();
    assert_eq!((clean.maxmemory, clean.replica_priority, clean.appendonly), (1 << 30, 7, true));
    for text in [
        "maxmemory 1gb\r\nreplica-priority 7\r\nappendonly yes\r\n",
        "# bare returns\rmaxmemory 1gb\rreplica-priority 7\rappendonly yes\r",
        "maxmemory 1gb\n\u{feff}replica-priority 7\r\nappendonly yes\n",
        "\u{feff}maxmemory 1GB\nslave-priority 7\nappendonly yes",
        "\u{feff}# it's a comment\n\tMaxMemory\t\t1024Mb \n\n  # another\nREPLICA-PRIORITY \"7\"\nappendonly 'YES'\n",
    ] {
        assert_eq!(file(text).as_ref(), Ok(&clean), "{text:?}");
    }
}

#[test]
fn errors_name_the_line_and_the_cause() {
    for (text, error) in [
        ("\nmaxmemroy 1", r#"redis.conf line 2: unknown directive "maxmemroy" (did you mean "maxmemory"?)"#),
        ("port 70000", "redis.conf line 1: 'port 70000': argument must be between 0 and 65535 inclusive"),
        ("maxmemory 99999999999gb", "redis.conf line 1: 'maxmemory 99999999999gb': argument must be a memory value"),
        ("bind a \"\"", r#"redis.conf line 1: 'bind a ""': an argument is empty or has a space in it"#),
        ("replicaof 'a b' 1", "redis.conf line 1: 'replicaof 'a b' 1': an argument is empty or has a space in it"),
        (
            "databases 2000000000",
            "redis.conf line 1: 'databases 2000000000': argument must be between 1 and 1048576 inclusive",
        ),
        ("dir \"a", "redis.conf line 1: Unbalanced quotes in configuration line"),
        ("requirepass top secret", "redis.conf line 1: 'requirepass': wrong number of arguments"),
        ("replicaof a 1\ncluster-enabled yes", "redis.conf line 1: replicaof directive not allowed in cluster mode"),
        ("sentinel monitor a b 1 2", "redis.conf line 1: sentinel directive while not in sentinel mode"),
        ("include other.conf", r#"redis.conf line 1: can't open config file "other.conf": entity not found"#),
    ] {
        assert_eq!(file(text).unwrap_err(), error);
    }
}

#[test]
fn what_is_not_built_is_refused_by_name() {
    let error = file("loadmodule a.so").unwrap_err();
    assert!(error.contains("loadmodule") && error.ends_with("not supported"), "{error}");
}

#[test]
fn save_lines_replace_the_defaults_and_add_to_each_other() {
    assert_eq!(value(&file("save 1 2\nsave 3 4 5 6").unwrap(), "save"), "1 2 3 4 5 6");
    assert_eq!(value(&file("save 1 2\nsave \"\"").unwrap(), "save"), "");
    assert_eq!(value(&file("save 1 2\nsave ''\nsave '3 4'").unwrap(), "save"), "3 4");
}

#[test]
fn includes_are_read_in_place_and_in_the_order_of_their_names() {
    let files = [
        ("/etc/main.conf", "port 1\nhz 1\ndir /etc\ninclude conf.d/*.conf\ninclude /none/*\nhz 4"),
        ("/etc/conf.d/b.conf", "port 3\nhz 3"),
        ("/etc/conf.d/a.conf", "port 2"),
        ("/etc/conf.d/.c.conf", "nonsense"),
        ("/etc/conf.d/notes.txt", "nonsense"),
    ];
    let config = start(&["/etc/main.conf"], &files).unwrap().config;
    assert_eq!((config.port, config.hz), (3, 4));
}

#[test]
fn a_file_that_includes_itself_is_an_error() {
    assert!(file("include redis.conf").unwrap_err().contains("include itself?"));
}

#[test]
fn lines_for_other_parts_are_kept_with_their_place() {
    let text = "user bob on >pw\nRENAME-COMMAND flushall ''\nsentinel myid 1\nio-threads 4";
    let loaded = start(&["a.conf", "--sentinel"], &[("a.conf", text)]).unwrap();
    assert_eq!(loaded.users[0].arguments, [&b"bob"[..], b"on", b">pw"]);
    assert_eq!(loaded.renamed_commands[0].error("no such command").to_string(), "a.conf line 2: no such command");
    assert_eq!(loaded.sentinel.len(), 1);
    let warnings: Vec<_> = loaded.warnings().collect();
    assert!(
        matches!(&warnings[..], [only] if only.starts_with("The directive io-threads has no effect: ")),
        "{warnings:?}"
    );
}

#[test]
fn debug_output_shows_no_secret() {
    let config = file("requirepass hunter2\ncluster-secret-accept hunter2 ''").unwrap();
    assert_eq!(config.cluster_secret_accept.len(), 2);
    assert!(config.cluster_secret_accept[1].is_none());
    let shown = format!("{config:?}");
    assert!(!shown.contains("hunter2") && !shown.contains("104, 117"));
}
