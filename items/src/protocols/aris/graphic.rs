//! A model's picture, which is a File that it links.

use chunkvault_wire::aris::{Guid, Kind};

use super::Aris;
use crate::error::{ItemError, Result};
use crate::model::{GRAPHIC, Item, media_type};
use crate::protocols::adapters::Object;

const PNG: &str = "image/png";

impl Aris<'_> {
    pub(super) fn graphic(&self, guid: Guid) -> Result<Object> {
        let Some(file) = self.picture_of(&self.item(Kind::Model, guid)?)? else {
            return Err(ItemError::NotFound(format!("the model has no picture; link a PNG File as its {GRAPHIC}")));
        };
        let mut graphic = Object::new();
        graphic.insert("kind".into(), "GRAPHIC".into());
        graphic.insert("guid".into(), guid.to_string().into());
        let format = media_type(&file.text("filename").unwrap_or_default()).strip_prefix("image/").unwrap_or("png");
        graphic.insert("format".into(), format.to_uppercase().into());
        graphic.insert("graphic".into(), self.marker.place_of(&file).into());
        graphic.insert("file_id".into(), file.id.into());
        Ok(graphic)
    }

    /// Returns the File that a model links as its graphic, or else any PNG that it links and that is no attribute.
    fn picture_of(&self, model: &Item) -> Result<Option<Item>> {
        if let Some(file) = self.file_behind(model, GRAPHIC)? {
            return Ok(Some(file));
        }
        let attributes = self.binary_files(model)?;
        for name in self.session.link_names(model)? {
            if let Some(file) = self.file_behind(model, &name)?
                && media_type(&file.text("filename").unwrap_or_default()) == PNG
                && !attributes.contains(&file.seq)
            {
                return Ok(Some(file));
            }
        }
        Ok(None)
    }
}
