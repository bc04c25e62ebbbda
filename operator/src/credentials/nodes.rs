//! The credentials in the two forms in which nodes get them: files for one that starts, commands for one that runs.

use std::collections::BTreeSet;

use data_encoding::HEXLOWER;
use sha2::{Digest, Sha256};
use slotwise_access::{CA_KEY, CERTIFICATE_KEY, PRIVATE_KEY, User};
use slotwise_config::render_line;
use slotwise_plan::Command;

use super::certificates::Certificates;
use super::{Credentials, Entries};

impl Credentials {
    /// The file that node.conf includes. `directory` has the [`Credentials::node_files`].
    pub fn config_file(&self, directory: &str) -> String {
        self.file(directory, self.directives())
    }

    /// The same for a sentinel that watches the primary of this name. It is given none of the nodes' own secrets.
    pub fn sentinel_file(&self, directory: &str, primary: &str) -> String {
        let logins = self.login(User::Sentinel).into_iter().flat_map(|(user, password)| {
            [
                render_line("sentinel", ["auth-user", primary, user]),
                render_line("sentinel", ["auth-pass", primary, password]),
                render_line("sentinel", ["sentinel-user", user]),
                render_line("sentinel", ["sentinel-pass", password]),
            ]
        });
        logins.fold(self.file(directory, self.demand().into_iter().collect()), |file, line| file + &line + "\n")
    }

    fn file(&self, directory: &str, live: Vec<(&str, &str)>) -> String {
        let users = self.users().map(|words| render_line("user", words));
        let live = live.into_iter().filter(|(_, value)| !value.is_empty());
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

    /// They can be sent any number of times, and close no connection of a user that stays. `watched` is for a
    /// sentinel: the name of its primary.
    pub(super) fn commands(&self, watched: Option<&str>) -> Vec<Command> {
        let users = self.users().map(|words| words.into_iter().fold(Command::new("ACL SETUSER"), Command::arg));
        let delete = |name: &str| Command::new("ACL DELUSER").arg(name);
        let unused = User::INTERNAL.into_iter().filter(|&user| self.passwords_of(user).is_empty());
        let dropped = self.accounts.dropped().map(delete).chain(unused.map(|user| delete(user.name())));
        let set = |set: Command, (name, value): (&str, &str)| set.arg(name).arg(value);
        let (user, password) = self.login(User::Sentinel).unwrap_or_default();
        let settings = match watched {
            None => vec![self.directives().into_iter().fold(Command::new("CONFIG SET"), set)],
            Some(primary) => {
                let towards_nodes = [("auth-user", user), ("auth-pass", password)].into_iter();
                let own = [("sentinel-user", user), ("sentinel-pass", password)].into_iter().chain(self.demand());
                vec![
                    towards_nodes.fold(Command::new("SENTINEL SET").arg(primary), set),
                    own.fold(Command::new("SENTINEL CONFIG SET"), set),
                ]
            }
        };
        users.chain(dropped).chain(settings).collect()
    }

    /// Each user's name and rules. Of passwords, nodes get only the hashes.
    fn users(&self) -> impl Iterator<Item = Vec<String>> {
        let internal = User::INTERNAL.into_iter().map(|user| (user.name(), self.passwords_of(user), user.rules()));
        let all = internal.filter(|(_, passwords, _)| !passwords.is_empty()).chain(self.accounts.all());
        all.map(|(name, passwords, rules)| {
            let hashes =
                passwords.into_iter().map(|password| format!("#{}", HEXLOWER.encode(&Sha256::digest(password))));
            let opening = [name, "reset", "on"].map(String::from);
            opening.into_iter().chain(hashes).chain(rules.split_ascii_whitespace().map(String::from)).collect()
        })
    }

    fn passwords_of(&self, user: User) -> BTreeSet<&str> {
        self.internal.accepted().filter_map(|it| it.password(user)).collect()
    }

    fn directives(&self) -> Vec<(&'static str, &str)> {
        let (user, password) = self.login(User::Replication).unwrap_or_default();
        let mut directives = vec![
            ("masteruser", user),
            ("masterauth", password),
            ("cluster-secret", self.cluster_secret()),
            ("cluster-secret-accept", self.internal.accepted().nth(1).map_or("", |other| &other.bus)),
        ];
        directives.extend(self.demand());
        directives
    }

    fn demand(&self) -> Option<(&'static str, &str)> {
        self.certificates.as_ref().map(|certificates| ("tls-auth-clients", certificates.demand()))
    }
}
