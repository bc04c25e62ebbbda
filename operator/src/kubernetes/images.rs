//! Which image a cluster runs when its spec names none, and whose turn it is to take the operator's new one.
//!
//! The turns are in the statuses, so they outlive the operator. A cluster keeps its turn until it is ready again: an
//! image that does not work reaches one pod of a few clusters, and no more.

use std::cell::RefCell;
use std::collections::HashSet;

use kube::ResourceExt;
use slotwise_api::{ImagePolicy, READY, RedisCluster, RedisClusterStatus, names};

use super::{Context, cache};

/// The uids of the clusters that this process has given a turn, which the cache may not show yet.
#[derive(Default)]
pub struct Turns(RefCell<HashSet<Option<String>>>);

/// The status with another `defaultImage`, if one is due.
pub fn choose(context: &Context, resource: &RedisCluster, status: &RedisClusterStatus) -> Option<RedisClusterStatus> {
    let own = &context.options.image;
    let Some(current) = &status.default_image else {
        // A restore from a backup of the Kubernetes objects brings the StatefulSets back, but not the status.
        let running = running_image(context, resource).filter(|_| resource.spec.image.is_none());
        return Some(RedisClusterStatus { default_image: running.or(Some(own.clone())), ..status.clone() });
    };
    if current == own || resource.spec.image_policy != ImagePolicy::FollowOperator || resource.is_paused() {
        return None;
    }
    // One that is stuck on a bad image needs the next at once.
    (status.upgrading_from.is_some() || is_ready(resource, status) && take_turn(context, resource)).then(|| {
        RedisClusterStatus {
            default_image: Some(own.clone()),
            upgrading_from: status.upgrading_from.clone().or(Some(current.clone())),
            ..status.clone()
        }
    })
}

fn is_ready(resource: &RedisCluster, status: &RedisClusterStatus) -> bool {
    status.observed_generation == resource.metadata.generation && status.holding(READY).is_some()
}

/// Makes `spec.image` the default once every pod runs it. That keeps the field's removal from being a downgrade, while
/// removing an image that never worked still brings back the last one that did. It must be in the very status that
/// says `Ready`, as a script may remove the field the moment it sees that.
pub fn remember_proven(resource: &RedisCluster, status: &mut RedisClusterStatus) {
    if resource.spec.image.is_some() && is_ready(resource, status) && !resource.is_paused() {
        status.default_image.clone_from(&resource.spec.image);
    }
}

fn take_turn(context: &Context, resource: &RedisCluster) -> bool {
    let mut given = context.turns.0.borrow_mut();
    let has_turn = |other: &RedisCluster| {
        let Some(status) = other.status.as_ref().filter(|_| other.uid() != resource.uid()) else { return false };
        let is_behind = status.default_image.as_ref() != Some(&context.options.image);
        let follows = other.spec.image_policy == ImagePolicy::FollowOperator;
        status.upgrading_from.is_some() || is_behind && follows && given.contains(&other.uid())
    };
    let is_free = context.cache.count_clusters(has_turn) < context.options.concurrent_upgrades.get();
    if is_free {
        given.insert(resource.uid());
    }
    is_free
}

fn running_image(context: &Context, resource: &RedisCluster) -> Option<String> {
    let sets = cache::children_of(&context.cache.stateful_sets, resource);
    let mut containers =
        sets.iter().filter_map(|set| set.spec.as_ref()?.template.spec.as_ref()).flat_map(|pod| &pod.containers);
    containers.find(|container| container.name == names::CONTAINER)?.image.clone()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn image_of_the_spec_becomes_the_default_only_once_the_cluster_is_ready_with_it() {
        let mut resource = RedisCluster::new("demo", serde_json::from_value(json!({"image": "new"})).unwrap());
        resource.metadata.generation = Some(2);
        for (observed, ready, expected) in [(2, "True", "new"), (2, "False", "old"), (1, "True", "old")] {
            let condition = json!({
                "type": READY, "status": ready, "reason": "Any", "message": "",
                "lastTransitionTime": "2026-01-01T00:00:00Z",
            });
            let conditions = vec![serde_json::from_value(condition).unwrap()];
            let (observed_generation, default_image) = (Some(observed), Some("old".into()));
            let mut status =
                RedisClusterStatus { observed_generation, default_image, conditions, ..Default::default() };
            remember_proven(&resource, &mut status);
            assert_eq!(status.default_image.as_deref(), Some(expected), "{observed} {ready}");
        }
    }
}
