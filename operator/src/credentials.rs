//! The secrets that a cluster's nodes share.

use slotwise_config::render_line;

#[derive(Clone)]
pub struct Credentials {
    pub password: Option<String>,
    pub cluster_secret: String,
}

impl Credentials {
    /// Keeps the secrets that exist, and makes up the others.
    pub fn complete(
        wants_password: bool,
        password: Option<String>,
        cluster_secret: Option<String>,
    ) -> anyhow::Result<Credentials> {
        let or_random = |secret: Option<String>| secret.map_or_else(random_token, Ok);
        let password = wants_password.then(|| or_random(password)).transpose()?;
        Ok(Credentials { password, cluster_secret: or_random(cluster_secret)? })
    }

    /// The file that node.conf includes.
    pub fn config_file(&self) -> String {
        let passwords = self.password.iter().flat_map(|password| [("requirepass", password), ("masterauth", password)]);
        let secrets = passwords.chain([("cluster-secret", &self.cluster_secret)]);
        secrets.map(|(directive, secret)| render_line(directive, [secret]) + "\n").collect()
    }
}

/// In hexadecimal, which needs no quoting in a URI or a shell.
pub fn random_token() -> anyhow::Result<String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| anyhow::anyhow!("no random numbers: {error}"))?;
    Ok(format!("{:032x}", u128::from_be_bytes(bytes)))
}
