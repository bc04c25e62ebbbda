//! The credentials in the two forms in which nodes get them: files for one that starts, commands for one that runs.

use std::collections::BTreeSet;

use sha2::{Digest, Sha256};
use slotwise_access::{CA_KEY, CERTIFICATE_KEY, PRIVATE_KEY, User};
use slotwise_config::render_line;
use slotwise_plan::Command;

use super::certificates::Certificates;
use super::{Credentials, Entries};

impl Credentials {
    /// The file that node.conf includes. `directory` has the [`Credentials::node_files`].
    pub fn config_file(&self, directory: &str) -> String {
        let users = self.users().map(|words| render_line("user", words));
        let live = self.directives().into_iter().filter(|(_, value)| !value.is_empty());
        let mut directives: Vec<(&str, String)> = live.map(|(name, value)| (name, value.to_owned())).collect();
        if self.has_tls() {
            let files =
                [("tls-cert-file", CERTIFICATE_KEY), ("tls-key-file", PRIVATE_KEY), ("tls-ca-cert-file", CA_KEY)];
            directives.extend(files.map(|(name, file)| (name, format!("{directory}/{file}"))));
            directives.extend(["tls-cluster", "tls-replication"].map(|name| (name, "yes".to_owned())));
        }
        let directives = directives.iter().map(|(name, value)| render_line(name, [value]));
        users.chain(directives).map(|line| line + "\n").collect()
    }

    /// Running nodes read these by themselves when they change.
    pub fn node_files(&self) -> Entries {
        self.certificates.iter().flat_map(Certificates::for_nodes).collect()
    }

    pub fn cluster_secret(&self) -> &str {
        &self.internal.in_use().bus
    }

    /// They can be sent any number of times, and close no connection of a user that stays.
    pub(super) fn commands(&self) -> Vec<Command> {
        let users = self.users().map(|words| words.into_iter().fold(Command::new("ACL SETUSER"), Command::arg));
        let dropped = self.accounts.dropped().map(|name| Command::new("ACL DELUSER").arg(name));
        let set = |set: Command, (name, value)| set.arg(name).arg(value);
        users.chain(dropped).chain([self.directives().into_iter().fold(Command::new("CONFIG SET"), set)]).collect()
    }

    /// Each user's name and rules. Of passwords, nodes get only the hashes.
    fn users(&self) -> impl Iterator<Item = Vec<String>> {
        let internal = User::INTERNAL.into_iter().map(|user| {
            let passwords: BTreeSet<&str> = self.internal.accepted().filter_map(|it| it.password(user)).collect();
            (user.name(), passwords, user.rules())
        });
        let all = internal.filter(|(_, passwords, _)| !passwords.is_empty()).chain(self.accounts.all());
        all.map(|(name, passwords, rules)| {
            let hashes = passwords.into_iter().map(|password| {
                Sha256::digest(password).iter().fold("#".to_owned(), |hash, byte| hash + &format!("{byte:02x}"))
            });
            let opening = [name, "reset", "on"].map(String::from);
            opening.into_iter().chain(hashes).chain(rules.split_ascii_whitespace().map(String::from)).collect()
        })
    }

    fn directives(&self) -> Vec<(&'static str, &str)> {
        let (user, password) = self.login(User::Replication).unwrap_or_default();
        let mut directives = vec![
            ("masteruser", user),
            ("masterauth", password),
            ("cluster-secret", self.cluster_secret()),
            ("cluster-secret-accept", self.internal.accepted().nth(1).map_or("", |other| &other.bus)),
        ];
        directives.extend(self.certificates.as_ref().map(|certificates| ("tls-auth-clients", certificates.demand())));
        directives
    }
}
