use anyhow::Result;
use clap::Args;

use super::connect::{Connection, literal};
use super::output;

#[derive(Args)]
#[command(
    after_help = "Prints the id, size, time (UTC) and name of each file, with tabs between.\n\nExample:\n  chunkvault ls .stp"
)]
pub struct Ls {
    /// Only the files whose names contain this text; there are no wildcards
    text: Option<String>,
    /// One JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Ls {
    pub async fn run(self) -> Result<()> {
        let filter =
            self.text.map(|text| format!("&$filter=contains(filename,{})", literal(&text))).unwrap_or_default();
        let query = format!("File?$select=filename,file_size,created_on{filter}");
        let print = |mut file: serde_json::Value| match self.json {
            true => {
                file.as_object_mut().into_iter().for_each(|file| file.retain(|name, _| !name.starts_with('@')));
                output::line(file)
            }
            false => output::columns(&[&file["id"], &file["file_size"], &file["created_on"], &file["filename"]]),
        };
        self.connection.connect().await?.each_entity(&query, print).await
    }
}
