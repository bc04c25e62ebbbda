//! The hot path's promise: a GET allocates nothing, and a SET at most once.

use slotwise_sim::cluster::Fleet;
use slotwise_sim::{Connection, World};

const REQUESTS: u64 = 20_000;

/// The allocations of a whole run, in which a node of a cluster gets one pipeline of this command.
fn allocations(command: &'static str, requests: u64) -> u64 {
    let run = async move |world: World| {
        let fleet = Fleet::new(&world, 1, 0, "");
        fleet.form().await;
        let mut client = Connection::open(&world, World::OUTSIDE, fleet.machines[0].address());
        client.call("SET key value").await.unwrap();
        client.send(&["CLIENT", "REPLY", "OFF"]);
        let mut request = Vec::new();
        slotwise_resp::encode_command(&mut request, &Vec::from_iter(command.split(' ')));
        client.send_bytes(&request.repeat(requests as usize));
        client.call("CLIENT REPLY ON").await.unwrap();
    };
    allocation_counter::measure(|| World::run(1, run)).count_total
}

#[test]
fn get_and_an_overwriting_set_allocate_nothing() {
    let growth = |command| allocations(command, 2 * REQUESTS).saturating_sub(allocations(command, REQUESTS));
    // What is left is for each read from the socket, not for each request.
    for command in ["GET key", "GET missing", "SET key other"] {
        assert!(growth(command) < REQUESTS / 50, "{command}: {}", growth(command));
    }
    assert!(growth("CLIENT SETNAME allocates") >= REQUESTS);
}
