//! Rotations, stage by stage.

use serde_json::{Value, json};
use slotwise_tls::issue::{self, Pair};
use slotwise_tls::{Trust, Validity};

use super::issuer::AUTHORITY_LIFE;
use super::*;

const BIRTH: i64 = 1_900_000_000;

/// What surrounds the credentials of one cluster.
struct World {
    spec: RedisClusterSpec,
    secrets: BTreeMap<String, Result<Entries, String>>,
    names: Names,
    verdicts: BTreeMap<String, Result<(), String>>,
    now: i64,
}

impl World {
    fn new(spec: Value) -> World {
        let names = Names { host: "demo.ns.svc".into(), pods: "*.demo-nodes.ns.svc".into(), ..Names::default() };
        let spec = serde_json::from_value(spec).unwrap();
        World { spec, secrets: BTreeMap::new(), names, verdicts: BTreeMap::new(), now: BIRTH }
    }

    fn wishes(&self) -> Wishes<'_> {
        Wishes { spec: &self.spec, secrets: &self.secrets, names: &self.names, verdicts: &self.verdicts, now: self.now }
    }

    fn put(&mut self, secret: &str, entries: &[(&str, &str)]) {
        self.secrets.insert(secret.into(), Ok(entries.iter().map(|&(key, text)| (key.into(), text.into())).collect()));
    }

    fn put_certificate(&mut self, authority: &Pair, own: &Pair) {
        self.put("tls", &[("ca.crt", &authority.certificate), ("tls.crt", &own.certificate), ("tls.key", &own.key)]);
    }

    fn certificate(&self, authority: &Pair, validity: Validity) -> Pair {
        issue::certificate(authority, &[self.names.host.clone(), self.names.pods.clone()], validity).unwrap()
    }

    fn birth(&self) -> Credentials {
        Credentials::new(&self.wishes()).unwrap().unwrap()
    }

    /// Every state that the nodes go through. Between any two the operator is restarted, and looks twice in vain.
    fn settle(&self, credentials: &mut Credentials) -> Vec<Credentials> {
        let mut states = vec![credentials.clone()];
        loop {
            credentials.follow(&self.wishes()).unwrap();
            *credentials = serde_json::from_str(&serde_json::to_string(credentials).unwrap()).unwrap();
            if credentials.is_confirmed() {
                return states;
            }
            let digest = credentials.digest();
            states.push(credentials.clone());
            credentials.follow(&self.wishes()).unwrap();
            assert_eq!(credentials.digest(), digest, "it went on before the nodes had confirmed");
            credentials.confirm(digest);
        }
    }
}

fn days(from: i64, until: i64) -> Validity {
    Validity { from: BIRTH + from * 86_400, until: BIRTH + until * 86_400 }
}

fn accepts(node: &Credentials, user: &str, password: &str) -> bool {
    let hash = crate::blueprint::digest(password);
    node.config_file("").lines().any(|line| line.starts_with(&format!("user {user} ")) && line.contains(&hash))
}

/// A node at any stage must get on with one that is a stage ahead or behind.
fn assert_compatible(states: &[Credentials], now: i64) {
    for (dialer, listener) in states.windows(2).flat_map(|pair| [(&pair[0], &pair[1]), (&pair[1], &pair[0])]) {
        assert!(listener.config_file("").contains(dialer.cluster_secret()));
        for (user, password) in [User::Default, User::Replication, User::Operator].map(|it| dialer.login(it).unwrap()) {
            assert!(accepts(listener, user, password), "{user}");
        }
        let (own, theirs) = (dialer.node_files(), listener.node_files());
        if let Some(authorities) = theirs.get("ca.crt") {
            let parse = |pem: &[u8]| slotwise_tls::Certificates::parse(pem).unwrap();
            let identity = slotwise_tls::Identity::new(parse(&own["tls.crt"]), &own["tls.key"]).unwrap();
            Trust::new(parse(authorities)).unwrap().check_peer(&identity, now).unwrap();
        }
    }
}

/// Missing fields take their defaults, so a renamed one would be lost in silence.
#[test]
fn released_credentials_give_the_same_secrets() {
    let credentials: Credentials =
        serde_json::from_str(include_str!("../../tests/released/v1/credentials.json")).unwrap();
    assert_eq!(credentials.password(), Some("c68c663b279c221e6d0c04b9ea37505a"));
    assert_eq!(credentials.cluster_secret(), "bf6af891f158f689af5ae6e3cd217de2");
    assert!(accepts(&credentials, "slotwise-operator", "adb9c22f76a39e7d345ba784cd19a647"));
}

#[test]
fn sentinels_get_a_new_password_in_stages_and_none_of_the_nodes_secrets() {
    let mut world = World::new(json!({"mode": "Sentinel"}));
    let mut credentials = world.birth();
    world.spec.auth.internal_generation += 1;
    let states = world.settle(&mut credentials);
    let password = |state: &Credentials| state.password_of(User::Sentinel).unwrap().to_owned();
    for pair in states.windows(2) {
        assert!(accepts(&pair[0], "slotwise-sentinel", &password(&pair[1])));
        assert!(accepts(&pair[1], "slotwise-sentinel", &password(&pair[0])));
    }
    assert!(!accepts(&credentials, "slotwise-sentinel", &password(&states[0])));

    let file = credentials.sentinel_file("", "demo");
    assert!(file.contains(&format!("sentinel auth-pass demo {}\n", password(&credentials))));
    let others = [User::Default, User::Operator, User::Replication].map(|user| credentials.password_of(user).unwrap());
    assert!(!others.into_iter().chain([credentials.cluster_secret()]).any(|secret| file.contains(secret)));
}

#[test]
fn old_password_works_for_its_lifetime_from_when_all_nodes_have_the_new_one() {
    let mut world = World::new(json!({"auth": {"passwordSecret": {"name": "own"}, "oldPasswordLifetime": "1h30m"}}));
    world.put("own", &[("password", "first")]);
    let mut credentials = world.birth();
    world.put("own", &[("password", "second")]);
    credentials.follow(&world.wishes()).unwrap();
    world.now += 100_000;
    credentials.follow(&world.wishes()).unwrap();
    assert_eq!(credentials.password(), Some("first"), "no node has confirmed");

    assert_compatible(&world.settle(&mut credentials), world.now);
    assert_eq!(credentials.password(), Some("second"));
    let stated = credentials.status(&world.spec).unwrap().old_passwords_expiry_time.unwrap().0.as_second();
    assert_eq!(stated, world.now + 5400);
    for (now, works) in [(stated - 1, true), (stated, false)] {
        world.now = now;
        world.settle(&mut credentials);
        assert!(accepts(&credentials, "default", "first") == works && accepts(&credentials, "default", "second"));
    }
}

#[test]
fn generations_replace_what_was_generated_with_no_stage_at_odds_with_the_next() {
    let mut world = World::new(json!({}));
    let first = world.birth();
    let mut credentials = first.clone();
    assert_eq!(world.settle(&mut credentials).len(), 1);
    (world.spec.auth.password_generation, world.spec.auth.internal_generation) = (1, 1);
    assert_compatible(&world.settle(&mut credentials), world.now);
    assert!(credentials.password() != first.password());
    assert!(!credentials.config_file("").contains(first.cluster_secret()));
    assert!(!accepts(&credentials, "slotwise-operator", first.password_of(User::Operator).unwrap()));
    let ways_in = credentials.ways_in("").unwrap();
    assert_eq!(ways_in.last().unwrap().login(), first.login(User::Operator), "a stale pod would lock us out");
}

#[test]
fn user_of_an_import_that_was_removed_goes_with_the_next_generation() {
    let mut world = World::new(json!({"import": {"host": "old"}}));
    let mut credentials = world.birth();
    let deletion = slotwise_plan::Command::new("ACL DELUSER").arg(User::Import.name());
    assert!(!credentials.commands(None).contains(&deletion));
    (world.spec.import, world.spec.auth.internal_generation) = (None, 1);
    world.settle(&mut credentials);
    assert!(credentials.commands(None).contains(&deletion));
}

#[test]
fn nodes_that_know_only_a_password_get_their_users_before_any_is_used() {
    let world = World::new(json!({}));
    let mut credentials =
        Credentials::recover(&world.wishes(), Some("kept".into()), Some("bus".into())).unwrap().unwrap();
    assert_eq!(credentials.login(User::Replication), Some(("default", "kept")));
    assert_eq!(credentials.ways_in("").unwrap().last().unwrap().login(), Some(("default", "kept")));
    assert_compatible(&world.settle(&mut credentials), world.now);
    assert_eq!(credentials.login(User::Replication).unwrap().0, "slotwise-replication");
    assert_eq!((credentials.cluster_secret(), credentials.ways_in("").unwrap().len()), ("bus", 1));
}

#[test]
fn user_gets_only_rules_that_a_node_has_passed() {
    let user = json!({"name": "app", "passwordSecret": {"name": "app"}, "rules": "+get"});
    let mut world = World::new(json!({"auth": {"users": [user]}}));
    world.put("app", &[("password", "secret")]);
    let mut credentials = world.birth();
    assert!(!accepts(&credentials, "app", "secret"));
    world.verdicts = [("+get".into(), Ok(())), ("+gte".into(), Err("ERR unknown".into()))].into();
    world.settle(&mut credentials);
    for rules in ["+gte", "nopass", "+get >hunter2"] {
        world.spec.auth.users[0].rules = rules.into();
        let faults = credentials.follow(&world.wishes()).unwrap();
        assert!(faults[0].reason == "InvalidUser" && !faults[0].message.contains("hunter2"));
        assert!(accepts(&credentials, "app", "secret") && credentials.is_confirmed());
    }
    world.spec.auth.users.clear();
    let states = world.settle(&mut credentials);
    assert!(states[1].accounts.dropped().eq(["app"]) && !accepts(&credentials, "app", "secret"));
}

#[test]
fn new_authority_is_trusted_by_all_before_any_node_shows_its_certificate() {
    let mut world = World::new(json!({"tls": {}}));
    let mut credentials = world.birth();
    world.spec.tls.as_mut().unwrap().secret_name = Some("tls".into());
    for _ in 0..2 {
        let authority = issue::authority(days(-1, 9)).unwrap();
        let own = world.certificate(&authority, days(-1, 9));
        world.put_certificate(&authority, &own);
        assert_compatible(&world.settle(&mut credentials), world.now);
        assert_eq!(credentials.node_files()["ca.crt"], authority.certificate.as_bytes());
        assert_eq!(credentials.node_files()["tls.crt"], own.certificate.as_bytes());
    }
    world.spec.tls.as_mut().unwrap().client_certificates = slotwise_api::ClientCertificates::Required;
    world.settle(&mut credentials);
    assert!(!credentials.client_entries().contains_key("tls.key"), "clients got the nodes' key");
}

#[test]
fn expired_certificate_is_replaced_though_no_node_can_confirm() {
    let mut world = World::new(json!({"tls": {}}));
    let mut credentials = world.birth();
    world.now += 2 * AUTHORITY_LIFE;
    credentials.follow(&world.wishes()).unwrap();
    assert!(credentials.certificates.unwrap().expiry() > Some(world.now));
}

#[test]
fn issued_certificates_suit_a_client_that_reads_the_authorities_once_a_year() {
    let mut world = World::new(json!({"tls": {}}));
    let mut credentials = world.birth();
    let (first, mut of_client) = (credentials.clone(), credentials.clone());
    for step in 1..=12 * 20 {
        world.now += 29 * 86_400;
        assert_compatible(&world.settle(&mut credentials), world.now);
        let (files, parse) = (credentials.node_files(), slotwise_tls::Certificates::parse);
        let identity = slotwise_tls::Identity::new(parse(&files["tls.crt"]).unwrap(), &files["tls.key"]).unwrap();
        let trust = Trust::new(parse(&of_client.client_entries()["ca.crt"]).unwrap()).unwrap();
        trust.check_peer(&identity, world.now).unwrap();
        assert!(credentials.covers("demo-4-1.demo-nodes.ns.svc") && !credentials.covers("other.ns.svc"));
        if step % 12 == 0 {
            of_client = credentials.clone();
        }
    }
    let authorities = |it: &Credentials| String::from_utf8(it.node_files()["ca.crt"].clone()).unwrap();
    assert!(!authorities(&credentials).contains(&authorities(&first)));
}

#[test]
fn external_host_counts_as_covered_once_every_node_shows_a_certificate_for_it() {
    let mut world = World::new(json!({"tls": {}}));
    let mut credentials = world.birth();
    world.names.external = ["192.0.2.1".into(), "lb.example".into()].into();
    assert!(credentials.follow(&world.wishes()).unwrap().is_empty() && !credentials.covers("lb.example"));
    assert_compatible(&world.settle(&mut credentials), world.now);
    assert!(world.names.external.iter().all(|host| credentials.covers(host)));
    world.names.external.pop_first();
    assert_eq!(world.settle(&mut credentials).len(), 1, "a host that left caused a new certificate");
}

#[test]
fn own_certificate_that_lacks_an_external_host_is_taken_and_reported() {
    let mut world = World::new(json!({"tls": {"secretName": "tls"}}));
    world.names.external = ["lb.example".into()].into();
    let authority = issue::authority(days(-9, 9)).unwrap();
    let [first, renewed] = [1, 2].map(|until| world.certificate(&authority, days(-1, until)));
    world.put_certificate(&authority, &first);
    let mut credentials = world.birth();
    world.put_certificate(&authority, &renewed);
    assert!(credentials.follow(&world.wishes()).unwrap()[0].message.contains("does not cover lb.example"));
    assert!(credentials.node_files()["tls.crt"] == renewed.certificate.as_bytes() && !credentials.covers("lb.example"));
}

#[test]
fn bad_secret_is_named_with_its_cause_and_changes_nothing() {
    let mut world = World::new(json!({"tls": {"secretName": "tls"}}));
    assert_eq!(Credentials::new(&world.wishes()).unwrap().err().unwrap().reason, "MissingSecret");
    let (authority, stranger) = (issue::authority(days(-9, 9)).unwrap(), issue::authority(days(-9, 9)).unwrap());
    let good = world.certificate(&authority, days(-1, 1));
    world.put_certificate(&authority, &good);
    let mut credentials = world.birth();
    for (bad, cause) in [
        (world.certificate(&authority, days(-2, -1)), "the certificate expired at 2030-03-16T17:46:40Z"),
        (world.certificate(&stranger, days(-1, 1)), "not issued by any of the trusted authorities"),
        (Pair { key: stranger.key.clone(), ..good.clone() }, "the key does not belong"),
        (Pair { certificate: good.key.clone(), ..good.clone() }, "no certificate"),
        (Pair { key: String::new(), ..good.clone() }, "no text under the key \"tls.key\""),
        (issue::certificate(&authority, &["demo.ns.svc".into()], days(-1, 1)).unwrap(), "cover *.demo-nodes.ns.svc"),
        (issue::certificate(&authority, &[], days(-1, 1)).unwrap(), "both server and client auth"),
    ] {
        world.put_certificate(&authority, &bad);
        let message = credentials.follow(&world.wishes()).unwrap().remove(0).message;
        assert!(message.contains(cause) && credentials.is_confirmed(), "{message}");
    }
}
