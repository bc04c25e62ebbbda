//! Sentinel mode.

use super::scene::{Scene, id};
use crate::observe::recognise_primary;
use crate::*;

fn host_name(member: &str) -> NodeId {
    format!("demo-{member}.nodes").as_str().into()
}

/// Each node with what it says of itself: `primary`, `blank`, `restarted`, or the member that it follows.
fn scene(nodes: &[&str], named: &str) -> Scene {
    let mut scene = Scene::blank(1, nodes.len() as u32 - 1);
    (scene.goal.sentinel_domain, scene.goal.formed) = (Some("nodes".into()), true);
    let members: Vec<String> = (0..nodes.len()).map(|index| format!("0-{index}")).collect();
    for (member, &says) in members.iter().zip(nodes) {
        let node = scene.node(member);
        node.view.myself.id = host_name(member);
        (node.view.myself.role, node.link) = match says {
            "primary" => (Role::Primary, Link::Never),
            "blank" => (Role::Replica(None), Link::Never),
            "restarted" => (Role::Replica(None), Link::Lost),
            primary => (Role::Replica(Some(host_name(primary))), Link::Up),
        };
    }
    let replicas: Vec<NodeId> = members.iter().filter(|it| *it != named).map(|it| host_name(it)).collect();
    let opinion = Ok(Opinion { primary: host_name(named), replicas, peers: 2, is_alarmed: false });
    let host = Host { process: Process::Running, ..Host::default() };
    let sentinel =
        |index| Sentinel { id: id(&format!("sentinel-{index}")), host: host.clone(), opinion: opinion.clone() };
    let sentinels = Sentinels { size: 3, members: (0..3).map(sentinel).collect() };
    recognise_primary(&scene.goal, &sentinels, &mut scene.seen.members);
    scene.seen.sentinels = Some(sentinels);
    scene
}

fn sentinels(scene: &mut Scene) -> &mut [Sentinel] {
    &mut scene.seen.sentinels.as_mut().unwrap().members
}

fn labelled_primary(scene: &Scene) -> Vec<MemberId> {
    let labels = scene.all_steps().into_iter().filter_map(|step| match step.action {
        Action::Platform(Change::Label { member, duty: Duty::Primary }) => Some(member),
        _ => None,
    });
    labels.collect()
}

#[test]
fn blank_nodes_get_a_primary_at_birth_and_later_only_by_consent() {
    let mut scene = scene(&["blank", "blank"], "0-1");
    scene.check(&[]);
    let incident = scene.assess().incident;
    assert!(incident.is_some());
    scene.goal.accepted_loss = incident;
    scene.check(&["assign 0-16383 to 0-1"]);
    scene.node("0-0").run_id = "restarted once more".into();
    scene.check(&[]);
    scene.goal.formed = false;
    scene.check(&["assign 0-16383 to 0-1"]);
}

#[test]
fn while_any_node_has_a_copy_the_choice_is_the_sentinels() {
    let mut scene = scene(&["blank", "restarted"], "0-0");
    scene.check(&[]);
    assert_eq!((scene.assess().incident, scene.unready()), (None, Some("NoPrimary")));
    scene.goal.formed = false;
    scene.check(&[]);
}

#[test]
fn only_the_primary_that_the_sentinels_name_or_its_successor_gets_the_label() {
    assert_eq!(labelled_primary(&scene(&["primary", "primary"], "0-1")), [id("0-1")]);
    assert_eq!(labelled_primary(&scene(&["0-1", "primary"], "0-0")), [id("0-1")]);
    assert_eq!(labelled_primary(&scene(&["restarted", "primary"], "0-0")), []);
}

#[test]
fn a_replica_serves_reads_while_its_primary_is_down() {
    let mut scene = scene(&["primary", "0-0"], "0-0");
    scene.seen.members[0].node = Err(Error::new("silence"));
    scene.node("0-1").view.others.clear();
    scene.node("0-1").link = Link::Lost;
    scene.host("0-1").duty = None;
    let label = Action::Platform(Change::Label { member: id("0-1"), duty: Duty::Replica });
    assert!(scene.all_steps().iter().any(|step| step.action == label));
}

#[test]
fn a_node_is_attached_only_if_no_sentinel_knows_it() {
    let mut scene = scene(&["primary", "blank"], "0-0");
    scene.check(&[]);
    sentinels(&mut scene).iter_mut().flat_map(|it| &mut it.opinion).for_each(|opinion| opinion.replicas.clear());
    scene.check(&["0-1 follows demo-0-0.nodes"]);
}

#[test]
fn a_roll_needs_a_majority_of_sentinels_and_takes_them_last_and_only_when_all_are_sound() {
    let mut scene = scene(&["primary", "0-0"], "0-0");
    assert_eq!(scene.unready(), None);
    scene.host("0-0").outdated = true;
    sentinels(&mut scene).iter_mut().for_each(|sentinel| sentinel.host.outdated = true);
    scene.check(&["Handover by 0-1"]);
    scene.host("0-0").outdated = false;
    scene.check(&["restart sentinel-0"]);

    sentinels(&mut scene)[2].opinion = Err(Error::new("silence"));
    scene.check(&[]);
    assert_eq!(scene.unready(), Some("SentinelDown"));
    scene.host("0-0").outdated = true;
    scene.check(&["Handover by 0-1"]);
    sentinels(&mut scene)[1].opinion = Err(Error::new("silence"));
    scene.check(&[]);
}

#[test]
fn a_roll_stops_at_a_sentinel_that_stays_unready_and_a_revert_takes_that_one_first() {
    let mut scene = scene(&["primary", "0-0"], "0-0");
    sentinels(&mut scene)[0].host.outdated = true;
    sentinels(&mut scene)[1].host.withheld = true;
    scene.check(&[]);
    sentinels(&mut scene)[1].host.outdated = true;
    scene.check(&["restart sentinel-1"]);
}

#[test]
fn sentinels_forget_a_replica_that_was_removed() {
    let mut scene = scene(&["primary", "0-0"], "0-0");
    sentinels(&mut scene)[1].opinion.as_mut().unwrap().replicas.push(host_name("0-2"));
    scene.check(&["1 forget demo-0-2.nodes"]);
}
