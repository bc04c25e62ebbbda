//! Turns a `RedisCluster` into the planner's goal and the nodes' configuration, for any platform.

mod balance;
mod sizing;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, anyhow, bail, ensure};
use data_encoding::HEXLOWER;
use kube::ResourceExt;
use sha2::{Digest, Sha256};
use slotwise_api::{
    DirectiveValue, Durability, MAX_REPLICAS_PER_SHARD, MAX_SHARDS, Mode, OWNED_DIRECTIVES, RedisCluster,
    RedisClusterSpec, RedisClusterStatus, StorageKind, names,
};
use slotwise_config::{Config, Directive, Mutability, Setting};
use slotwise_plan::{Finding, Goal};

pub use sizing::Sizing;

use crate::credentials::check_directives;

const OUTPUT_LIMITS: &str = "client-output-buffer-limit";

type Settings = BTreeMap<&'static str, Setting>;

pub struct Blueprint {
    pub goal: Goal,
    pub sizing: Sizing,
    /// The part of node.conf that does not depend on the platform.
    pub config_file: String,
    /// The lines of it that a running node cannot take.
    pub fixed_config: String,
    /// The user's directives that hold for sentinels too.
    pub sentinel_config: String,
    /// For `status.config`.
    pub config: BTreeMap<String, String>,
    /// For `status.resetting`.
    pub resetting: Vec<String>,
    /// Why `spec.config` is not the one in force.
    pub refusal: Option<Finding>,
    /// What in the spec is valid but has no effect.
    pub remarks: Vec<String>,
    /// The data is not whole yet, so the clients' Service selects no pod.
    pub withholds_clients: bool,
}

impl Blueprint {
    /// Fails only for what the CRD's own rules refuse.
    pub fn new(resource: &RedisCluster, status: &RedisClusterStatus) -> anyhow::Result<Blueprint> {
        let spec = &resource.spec;
        ensure!((1..=MAX_SHARDS).contains(&spec.shards), "spec.shards must be from 1 to {MAX_SHARDS}");
        ensure!(
            spec.replicas_per_shard <= MAX_REPLICAS_PER_SHARD,
            "spec.replicasPerShard must be at most {MAX_REPLICAS_PER_SHARD}"
        );
        let limit = spec.resources.limits.memory.amount().filter(|&limit| limit >= Sizing::MIN_LIMIT_BYTES);
        let sizing = Sizing::of(limit.context("spec.resources.limits.memory must be a quantity of at least 64Mi")?);
        let rate = spec.migration.max_bytes_per_second.as_ref();
        let rate = rate.map(|rate| rate.amount().context("spec.migration.maxBytesPerSecond must be a quantity"));

        // A typing mistake must not stop repairs, so the cluster goes on with the last configuration that was valid.
        let (chosen, refusal) = match check(&spec.config, spec, sizing) {
            Ok(chosen) => (chosen, None),
            Err(error) => {
                let refusal = Finding { reason: "InvalidConfig", message: format!("spec.config: {error}") };
                let last = status.config.iter().map(|(name, value)| (name.clone(), value.as_str().into())).collect();
                (check(&last, spec, sizing).unwrap_or_default(), Some(refusal))
            }
        };
        let mut settings = defaults(spec, sizing)?;
        settings.extend(chosen.clone());

        let once_chosen = status.config.keys().chain(&status.resetting).filter_map(Directive::find);
        let dropped = once_chosen.filter(|directive| is_live(directive) && !chosen.contains_key(directive.name));
        let resetting: BTreeSet<&str> = dropped.map(|directive| directive.name).collect();
        let live_value = |name: &str| {
            let directive = Directive::find(name).filter(|directive| is_live(directive))?;
            let value =
                settings.get(name).map_or_else(|| directive.value(&Config::default()), |set| set.value().into());
            Some((name.to_owned(), String::from_utf8_lossy(&value).into_owned()))
        };

        let has_sentinels = spec.mode == Mode::Sentinel;
        let (service, namespace) =
            (names::headless_service(&resource.name_any()), resource.namespace().unwrap_or_default());
        let autoscale = balance::autoscale(spec)?;
        let shards = autoscale.map_or(spec.shards, |rule| balance::chosen_shards(rule, status));
        let goal = Goal {
            name: resource.name_any(),
            sentinel_domain: has_sentinels.then(|| format!("{service}.{namespace}.svc")),
            shards: if has_sentinels { 1 } else { shards },
            replicas_per_shard: spec.replicas_per_shard,
            weights: spec.rebalance.weights.iter().map(|entry| (entry.shard, entry.weight)).collect(),
            evening: balance::evening(spec)?,
            autoscale,
            is_durable: spec.durability == Durability::Replicated,
            moves_atomically: spec.migration.method == slotwise_api::MigrationMethod::Atomic,
            migration_paused: spec.migration.paused,
            hold: None,
            max_bytes_per_second: rate.transpose()?.filter(|&rate| rate > 0),
            max_memory_bytes: Some(sizing.max_memory_bytes),
            live_config: chosen.keys().chain(&resetting).filter_map(|name| live_value(name)).collect(),
            accepted_loss: spec.recovery.accept_data_loss.clone(),
            formed: status.formed,
            // A new cluster has no valid configuration to go on with.
            paused: resource.is_paused() || (refusal.is_some() && status.shards == 0),
        };
        ensure!((0..goal.shards).any(|shard| goal.weight(shard) > 0), "spec.rebalance.weights are all 0");
        let voters = (0..goal.shards).filter(|&shard| goal.weight(shard) > 0).count();
        ensure!(
            !goal.is_durable
                || voters >= 3 && goal.replicas_per_shard > 0 && spec.storage.kind == StorageKind::Persistent,
            "spec.durability Replicated needs 3 shards with slots, a replica for each, and Persistent storage"
        );

        let fixed = settings.values().filter(|setting| !is_live(setting.directive()));
        let as_text = |setting: &Setting| String::from_utf8_lossy(setting.value()).into_owned();
        Ok(Blueprint {
            goal,
            sizing,
            config_file: settings.values().map(Setting::file_text).collect(),
            fixed_config: fixed.map(Setting::file_text).collect(),
            sentinel_config: chosen.values().filter(is_for_sentinels).map(Setting::file_text).collect(),
            config: chosen.iter().map(|(&name, setting)| (name.to_owned(), as_text(setting))).collect(),
            resetting: resetting.into_iter().map(str::to_owned).collect(),
            refusal,
            remarks: remarks(spec, &chosen),
            withholds_clients: false,
        })
    }
}

fn remarks(spec: &RedisClusterSpec, chosen: &Settings) -> Vec<String> {
    // The API server can't refuse a 3 here, because it is also the default.
    let shards = (spec.mode == Mode::Sentinel && spec.shards != 1)
        .then(|| "spec.shards is ignored: Sentinel mode has one shard".to_owned());
    let directives = chosen.iter().filter_map(|(name, setting)| {
        setting.directive().no_effect.map(|reason| format!("{name} in spec.config has no effect: {reason}"))
    });
    shards.into_iter().chain(directives).collect()
}

fn is_live(directive: &Directive) -> bool {
    directive.mutability == Mutability::Live
}

fn is_for_sentinels(setting: &&Setting) -> bool {
    let name = setting.directive().name;
    name.starts_with("tls-") || ["loglevel", "log-format"].contains(&name)
}

/// The CRD refuses the commonest of these too.
fn has_no_place_under_sentinels(name: &str) -> bool {
    name.starts_with("cluster-") || name.starts_with("replica-announce") || name == "replica-priority"
}

/// Checks the user's directives as a node would.
fn check(
    config: &BTreeMap<String, DirectiveValue>,
    spec: &RedisClusterSpec,
    sizing: Sizing,
) -> anyhow::Result<Settings> {
    let mut settings = Settings::new();
    for (name, value) in config {
        let value = value.text().map_err(|fault| anyhow!("{name} {fault}"))?;
        if let Some(directive) = Directive::find(name) {
            ensure!(!OWNED_DIRECTIVES.contains(&directive.name), "the operator sets {}", directive.name);
            let is_misplaced = spec.mode == Mode::Sentinel && has_no_place_under_sentinels(directive.name);
            ensure!(!is_misplaced, "{} can't be set in Sentinel mode", directive.name);
            ensure!(!directive.sensitive, "{name} is a secret, and anyone who may read the resource would see it");
            check_directives(spec.tls.as_ref(), directive.name, &value)?;
        }
        let mut setting = Setting::new(name, &value)?;
        // Limits for other classes of client must not put the replicas' back to the node's default.
        if setting.directive().name == OUTPUT_LIMITS {
            setting = Setting::new(name, format!("{} {value}", replica_output_limit(sizing)))?;
        }
        if let Some(twin) = settings.insert(setting.directive().name, setting) {
            bail!("{} is given twice, under different names", twin.directive().name);
        }
    }
    Ok(settings)
}

fn defaults(spec: &RedisClusterSpec, sizing: Sizing) -> anyhow::Result<Settings> {
    let cluster = [
        ("cluster-enabled", "yes"),
        // A lost shard stays one lost shard.
        ("cluster-require-full-coverage", "no"),
        // A replica stays in its StatefulSet, and an emptied primary stays a primary.
        ("cluster-allow-replica-migration", "no"),
        // Old data is better than none.
        ("cluster-replica-validity-factor", "0"),
        ("cluster-slot-stats-enabled", "yes"),
    ];
    let directives = [
        ("appendonly", if spec.storage.kind == StorageKind::Persistent { "yes" } else { "no" }),
        ("save", ""),
        ("repl-diskless-sync-delay", "0"),
        ("repl-backlog-size", &sizing.backlog_bytes.to_string()),
        (OUTPUT_LIMITS, &replica_output_limit(sizing)),
        ("maxmemory-clients", &sizing.client_buffer_bytes.to_string()),
        ("script-memory-limit", &sizing.script_memory_bytes.to_string()),
    ];
    let setting = |(name, value)| Ok((name, Setting::new(name, value)?));
    let durability = (spec.durability == Durability::Replicated).then_some(("durability", "replicated"));
    // No certificate covers a pod's address.
    let by_name = spec.tls.as_ref().map(|_| ("cluster-preferred-endpoint-type", "hostname"));
    let of_mode = match spec.mode {
        Mode::Cluster => cluster.into_iter().chain(by_name).chain(durability).collect(),
        Mode::Sentinel => vec![("sentinel-managed", "yes")],
    };
    directives.into_iter().chain(of_mode).map(setting).collect()
}

fn replica_output_limit(sizing: Sizing) -> String {
    format!("replica {} 0 0", sizing.replica_buffer_bytes)
}

/// A short digest that stays the same from one release of the operator to the next.
pub fn digest(content: impl AsRef<[u8]>) -> String {
    HEXLOWER.encode(&Sha256::digest(content)[..8])
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn blueprint(spec: Value, status: Value) -> Blueprint {
        let resource = RedisCluster::new("demo", serde_json::from_value(spec).unwrap());
        Blueprint::new(&resource, &serde_json::from_value(status).unwrap()).unwrap()
    }

    #[test]
    fn default_limit_gives_the_documented_sizes() {
        let sizing = blueprint(json!({}), json!({})).sizing;
        assert_eq!(
            [sizing.max_memory_bytes, sizing.backlog_bytes, sizing.replica_buffer_bytes, sizing.client_buffer_bytes],
            [752 << 20, 16 << 20, 128 << 20, 128 << 20]
        );
    }

    #[test]
    fn scripts_get_a_share_of_the_limit_unless_the_user_says_otherwise() {
        for (spec, bytes) in [
            (json!({}), 64 << 20),
            (json!({"resources": {"limits": {"memory": "64Mi"}}}), 4 << 20),
            (json!({"config": {"script-memory-limit": "100mb"}}), 100 << 20),
        ] {
            let file = blueprint(spec, json!({})).config_file;
            let value = file.lines().find_map(|line| line.strip_prefix("script-memory-limit ")).unwrap();
            assert_eq!(Setting::new("script-memory-limit", value).unwrap().value(), format!("{bytes}").as_bytes());
        }
    }

    #[test]
    fn replicas_keep_their_share_of_the_limit_when_another_class_is_limited() {
        let limits = |value| {
            blueprint(json!({"config": {OUTPUT_LIMITS: value}}), json!({})).goal.live_config[OUTPUT_LIMITS].clone()
        };
        let other = limits("pubsub 1000 0 0");
        assert!(other.contains(" 134217728 0 0") && other.contains("pubsub 1000 0 0"), "{other}");
        assert!(limits("replica 5000 0 0").contains(" 5000 0 0"));
    }

    #[test]
    fn live_directive_is_set_on_running_nodes_and_fixed_one_needs_a_restart() {
        let plain = blueprint(json!({}), json!({}));
        let live = blueprint(json!({"config": {"maxmemory-clients": "1mb"}}), json!({}));
        assert_eq!(live.goal.live_config["maxmemory-clients"], "1048576");
        assert_eq!(live.fixed_config, plain.fixed_config);
        let fixed = blueprint(json!({"config": {"tcp-backlog": 1024}}), json!({}));
        assert!(fixed.goal.live_config.is_empty());
        assert_ne!(fixed.fixed_config, plain.fixed_config);
    }

    #[test]
    fn yaml_values_mean_what_the_user_meant_both_live_and_in_the_file() {
        for (name, written, meant) in [
            ("lazyfree-lazy-user-del", &["yes", "true", "\"yes\"", "\"true\"", "Yes"][..], "yes"),
            ("appendfsync", &["no", "false", "'no'"], "no"),
            ("timeout", &["100", "\"100\"", "100.0", "1e2"], "100"),
            ("repl-backlog-size", &["4294967296", "4GB", "4gb"], "4294967296"),
            ("latency-tracking-info-percentiles", &["99.9", "'99.9'"], "99.9"),
            ("proc-title-template", &[r#""a\nport 1 \"b\" 'c' \\""#], "a\nport 1 \"b\" 'c' \\"),
        ] {
            for written in written {
                let spec = serde_saphyr::from_str(&format!("config:\n  {name}: {written}\n")).unwrap();
                let blueprint = blueprint(spec, json!({}));
                assert_eq!(blueprint.goal.live_config[name], meant, "{written}");
                let started = slotwise_config::load_text("node.conf", blueprint.config_file).unwrap().config;
                assert_eq!((Directive::find(name).unwrap().value(&started), started.port), (meant.into(), 6379));
            }
        }
    }

    #[test]
    fn dropped_directive_goes_back_to_the_operators_default_or_the_nodes() {
        let status = json!({"config": {"maxmemory-policy": "allkeys-lru", "save": "60 1"}});
        let live = blueprint(json!({}), status).goal.live_config;
        assert_eq!((live["maxmemory-policy"].as_str(), live["save"].as_str()), ("noeviction", ""));
    }

    #[test]
    fn invalid_config_is_reported_and_the_last_valid_one_stays() {
        for (config, cause) in [
            (json!({"maxmemory-policy": "sometimes"}), "maxmemory-policy"),
            (json!({"maxmemroy-policy": "noeviction"}), "maxmemroy-policy"),
            (json!({"SLAVEOF": "elsewhere 6379"}), "the operator sets replicaof"),
            (json!({"timeout": "1\nport 1"}), "timeout"),
            (json!({"timeout": 1.5}), "timeout: argument couldn't be parsed into an integer"),
            (json!({"save": [900, 1]}), "save takes one value"),
            (json!({"save": null}), "save has no value"),
        ] {
            let running = blueprint(json!({"config": config}), json!({"shards": 3, "config": {"timeout": "7"}}));
            assert!(running.refusal.unwrap().message.contains(cause), "{cause}");
            assert!(running.config_file.contains("timeout 7\n") && !running.goal.paused);
            assert!(blueprint(json!({"config": config}), json!({})).goal.paused);
        }
    }

    #[test]
    fn sentinels_share_the_rules_for_tls_and_logs_and_their_nodes_take_no_cluster_directive() {
        let under_sentinels = |config| blueprint(json!({"mode": "Sentinel", "tls": {}, "config": config}), json!({}));
        let shared = under_sentinels(json!({"tls-protocols": "TLSv1.3", "log-format": "json", "timeout": 7}));
        assert_eq!(shared.sentinel_config, "log-format json\ntls-protocols TLSv1.3\n");
        assert!(!shared.config_file.contains("cluster-") && shared.goal.shards == 1);
        for name in ["Cluster-Node-Timeout", "SLAVE-PRIORITY", "Replica-Announce-Port"] {
            assert!(under_sentinels(json!({name: 1})).refusal.unwrap().message.contains("in Sentinel mode"), "{name}");
        }
    }

    #[test]
    fn a_number_of_shards_that_sentinel_mode_ignores_is_remarked_on() {
        let remark = |spec| blueprint(spec, json!({})).remarks.concat();
        assert!(remark(json!({"mode": "Sentinel", "shards": 3})).contains("spec.shards"));
        assert_eq!(remark(json!({"mode": "Sentinel", "shards": 1})), "");
        assert_eq!(remark(json!({"shards": 3})), "");
    }

    #[test]
    fn a_directive_without_effect_is_remarked_on() {
        let remarks = blueprint(json!({"config": {"always-show-logo": "yes", "hz": 20}}), json!({})).remarks;
        assert_eq!(remarks, ["always-show-logo in spec.config has no effect: there is no logo"]);
    }

    #[test]
    fn every_owned_directive_goes_by_its_main_name() {
        for &name in OWNED_DIRECTIVES {
            assert_eq!(Directive::find(name).map(|directive| directive.name), Some(name));
        }
    }
}
