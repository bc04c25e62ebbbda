//! What `make demo` runs once there is somewhere to run it: the main job, told as it happens.

use std::path::Path;
use std::process::ExitCode;
use std::{env, panic};

use slotwise_e2e::{Deployment, Kubernetes, LocalProcesses, Shape, Story};

fn main() -> ExitCode {
    panic::set_hook(Box::new(|failure| eprintln!("\nThe demo failed: {}", failure.payload_as_str().unwrap_or("?"))));
    match &env::args().skip(1).collect::<Vec<_>>()[..] {
        [] => {
            println!("\nInstalling the chart with helm");
            let kubernetes = Kubernetes::install("slotwise-demo-system");
            let namespace = kubernetes.namespace("slotwise-demo");
            tell(&namespace.cluster("demo"));
            println!("\n{}", namespace.kubectl.run("get rdc,pods --output wide"));
        }
        [flag, binaries] if flag == "--local" => tell(&LocalProcesses::new(Path::new(binaries))),
        _ => {
            eprintln!("usage: slotwise-demo [--local FOLDER_OF_BINARIES]; `make demo` sets it up");
            return ExitCode::from(2);
        }
    }
    println!("The demo passed: the cluster grew and shrank with no error and no loss, and outlived a killed primary.");
    ExitCode::SUCCESS
}

fn tell(cluster: &dyn Deployment) {
    let mut story = Story::begin(cluster, Shape::new(3, 1), 100_000);
    story.scale(5);
    story.scale(3);
    story.kill_primary(0);
    story.audit();
}
